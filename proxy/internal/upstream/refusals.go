package upstream

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

const (
	// refusalMemory is how long a refusal is reported after it was last met.
	refusalMemory = 5 * time.Second
	// refusedRetry is the longest pause between tries of a node that states a refusal.
	refusedRetry = 500 * time.Millisecond
)

// refusals are the nodes that have lately turned the proxy away, by address.
type refusals struct {
	mu     sync.Mutex
	byAddr map[string]metRefusal
}

type metRefusal struct {
	words string
	at    time.Time
}

// refusalIn returns the reply for clients if the error is a node's stated refusal, and nil otherwise.
func refusalIn(err error) resp.Value {
	if turnedAway, ok := errors.AsType[TurnedAwayError](err); ok {
		return turnedAway.Reply
	}
	if errors.Is(err, errLoginRefused) {
		// The node's own words would tell the client that its password is wrong.
		return reply.OwnLoginRefused
	}
	return nil
}

// NoteRefusal records that a node has turned a connection away, and logs that when it is news.
func (u *Upstream) NoteRefusal(addr string, answer resp.Value) {
	r, words := &u.refusals, string(answer.Text())
	r.mu.Lock()
	defer r.mu.Unlock()
	r.forgetOld()
	if r.byAddr[addr].words != words {
		u.options.Log.Warn("a node refuses new links", "address", addr, "cause", words)
	}
	if r.byAddr == nil {
		r.byAddr = map[string]metRefusal{}
	}
	r.byAddr[addr] = metRefusal{words, time.Now()}
}

func (r *refusals) forgetOld() {
	maps.DeleteFunc(r.byAddr, func(_ string, met metRefusal) bool { return time.Since(met.at) > refusalMemory })
}

// Refusals lists the nodes that have lately turned a connection away.
func (u *Upstream) Refusals() (list []traffic.Refusal) {
	r := &u.refusals
	r.mu.Lock()
	defer r.mu.Unlock()
	r.forgetOld()
	for _, addr := range slices.Sorted(maps.Keys(r.byAddr)) {
		list = append(list, traffic.Refusal{Addr: addr, Words: r.byAddr[addr].words})
	}
	return list
}

// retrier paces the tries of one node.
type retrier struct {
	upstream *Upstream
	addr     string
	pause    time.Duration
}

// after notes a refusal, and returns how long to wait before the next try.
func (r *retrier) after(err error) time.Duration {
	longest := lastRetry
	if words := refusalIn(err); words != nil {
		r.upstream.NoteRefusal(r.addr, words)
		longest = refusedRetry
	}
	r.pause = min(max(2*r.pause, firstRetry), longest)
	return r.pause
}

func (r *retrier) reset() { r.pause = 0 }
