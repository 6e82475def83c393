package engine

import (
	"bytes"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// A plain SET always answers OK, unless it is refused. So if its reply was lost and the master's key is
// just as the SET leaves it, OK is the true reply, provided that the master would take such a SET.

const (
	// maxLookedUp bounds the size of a write whose keys are looked up.
	maxLookedUp = 64 << 10
	// clockSlack is by how much the clocks of two masters may differ without spoiling a lookup.
	clockSlack = 50 * time.Millisecond
)

// assignment is what a write leaves in one key. A lifetime of zero is for ever.
type assignment struct {
	key, value []byte
	lifetime   time.Duration
}

// assignmentsOf returns nil unless the call does nothing but assign, and then answers OK.
func assignmentsOf(name string, args [][]byte) (all []assignment) {
	expiring := func(value, count []byte, unit time.Duration) []assignment {
		n, ok := resp.ParseInt(count)
		if !ok || n <= 0 || n > math.MaxInt64/2/int64(unit) {
			return nil
		}
		return []assignment{{args[1], value, time.Duration(n) * unit}}
	}
	switch {
	case name == "set" && len(args) == 3, name == "mset" && len(args)%2 == 1:
		for pair := range slices.Chunk(args[1:], 2) {
			all = append(all, assignment{key: pair[0], value: pair[1]})
		}
	case name == "set" && len(args) == 5 && command.Is(args[3], "ex"):
		return expiring(args[2], args[4], time.Second)
	case name == "set" && len(args) == 5 && command.Is(args[3], "px"):
		return expiring(args[2], args[4], time.Millisecond)
	case name == "setex" && len(args) == 4:
		return expiring(args[3], args[2], time.Second)
	case name == "psetex" && len(args) == 4:
		return expiring(args[3], args[2], time.Millisecond)
	}
	return all
}

// fitsTTL reports whether a reply to PTTL is what the assignment leaves, if made up to age ago.
func (a assignment) fitsTTL(answer resp.Value, age time.Duration) bool {
	if answer.Kind() != resp.Integer || a.lifetime == 0 {
		return answer.Kind() == resp.Integer && answer.Int() == -1
	}
	left := answer.Int()
	return left >= max((a.lifetime-age-clockSlack).Milliseconds(), 0) && left <= (a.lifetime+clockSlack).Milliseconds()
}

// lookups ask the master, in the client's name, whether lost writes have left their keys as they would.
type lookups struct {
	client *client
	writes []*lookup
	// link is nil until they have been asked of term's master.
	link *backend.Link
	term *upstream.Term
}

type lookup struct {
	request     *pipeline.Request
	assignments []assignment
	// due counts the answers to come. differs is true if one did not fit.
	due     int
	differs bool
}

func newLookups(c *client, lost []*pipeline.Request) *lookups {
	all := &lookups{client: c}
	for _, r := range lost {
		if r.Transaction() != nil || len(r.Raw()) > maxLookedUp || r.Sending().Trail.Permit.Unread {
			continue
		}
		// The answers may come after the request's bytes have been reused.
		args := resp.Arguments(nil, slices.Clone(r.Raw()))
		if found := assignmentsOf(r.Spec.Name, args); found != nil {
			all.writes = append(all.writes, &lookup{request: r, assignments: found, due: 2*len(found) + 1})
		}
	}
	return all
}

// advance asks the master as soon as it can. It reports true once no more answers will come.
func (all *lookups) advance() (done bool) {
	c, s := all.client, all.client.service
	if len(all.writes) == 0 || c.closing {
		return true
	}
	if all.link == nil {
		if !s.masterTakes(all.writes[0].request) || !c.login.group.PlainLink().Ready() {
			c.waitForLink()
			return false
		}
		all.link, all.term = c.login.group.PlainLink(), s.route.Term
		for _, write := range all.writes {
			all.ask(write)
		}
	}
	return all.link.Closed() || all.writes[len(all.writes)-1].due == 0
}

func (all *lookups) ask(write *lookup) {
	c, l, arrived := all.client, all.link, write.request.Arrived
	note := func(fits bool) {
		write.due, write.differs = write.due-1, write.differs || !fits
		c.wake()
	}
	l.Ask(l.Encode(write.harmlessForm()...), func(answer resp.Value) {
		note(answer.HasCode("ERR") && !bytes.Contains(answer, []byte("unknown command")))
	})
	for _, a := range write.assignments {
		// One byte more than the value shows a longer one, and the reply cannot be huge.
		l.Ask(l.Encode("GETRANGE", string(a.key), "0", strconv.Itoa(len(a.value))), func(answer resp.Value) {
			note(answer.Kind() == resp.Bulk && bytes.Equal(answer.Text(), a.value))
		})
		l.Ask(l.Encode("PTTL", string(a.key)), func(answer resp.Value) { note(a.fitsTTL(answer, c.service.now().Sub(arrived))) })
	}
}

// harmlessForm is the write with a mistake that the master finds only after it has found no reason to
// refuse the command, such as a user's rights or a lack of memory.
func (w *lookup) harmlessForm() []string {
	name, key := strings.ToUpper(w.request.Spec.Name), string(w.assignments[0].key)
	switch name {
	case "SET":
		return []string{name, key, "", "NX", "XX"}
	case "MSET":
		form := []string{name}
		for _, a := range w.assignments {
			form = append(form, string(a.key), "")
		}
		return append(form, key)
	default:
		return []string{name, key, "never", ""}
	}
}

// finish answers the writes that were found.
func (all *lookups) finish() {
	c, s := all.client, all.client.service
	for _, write := range all.writes {
		r := write.request
		if write.due > 0 || write.differs || c.closing || all.term != s.route.Term {
			continue
		}
		s.counters.Recovered++
		c.writes.end(r)
		c.queue.Withhold(r, reply.OK)
		if s.route.Withholds() {
			c.receiver.awaitConfirmation(r)
		} else {
			c.queue.Release(r)
		}
	}
}
