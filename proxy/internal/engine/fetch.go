package engine

import (
	"bytes"
	"slices"
	"strconv"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/cache"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

// The cache is filled by reads of the proxy's own, as the client's user. The node is asked for the time to live
// before the read and after it. The first answer alone would miss a key that is written in between, and the second
// one that expires.

const (
	// missing is what PTTL and HPTTL say of what does not exist.
	missing = -2
	// maxLifetime is an hour, in milliseconds. It keeps a conversion from overflowing.
	maxLifetime = 3_600_000
	// maxFields bounds the fields of a whole hash that are asked about.
	maxFields = 256
)

// fetch is one such read.
type fetch struct {
	cache *readCache
	entry *cache.Entry[*backend.Group]
	link  *backend.Link
	held  cache.Copy
	// absent says, for each answer from before the read, whether it was missing. checked counts the answers after it.
	absent  []bool
	checked int
	// due counts the replies to come.
	due     int
	spoiled bool
}

// fetch does nothing if no node can answer now.
func (rc *readCache) fetch(c *client, r *pipeline.Request) {
	s := c.service
	pool := s.route.Term.Pool
	held := cache.Copy{Needs: pool.Needs(&r.Keys), Fetched: s.now()}
	// A write with the next ticket could not be told from one that is yet to come.
	if rc.denied.has(c.login.identity) || held.Needs >= pool.Next() || !expiryCanBeTold(c, r) {
		return
	}
	l, asOf := sourceFor(c, r, held)
	held.Until = earlier(asOf.Add(s.route.Settings.MaxLag), held.Fetched.Add(cache.MaxLife))
	if l == nil || !l.Ready() || l.Congested() {
		return
	}
	if entry := rc.Begin(cache.KeyOf(c.login.group, r.Raw()), r.Raw(), held.Fetched); entry != nil {
		s.counters.CacheFetches++
		if s.shared.reads.Watched() && !l.ToReplica() {
			l.Label(s.shared.reads.Label(""))
		}
		(&fetch{cache: rc, entry: entry, link: l, held: held}).send(c, r)
	}
}

// sourceFor returns a link to a node that is fresh enough, or nil, and up to when that node has all writes.
func sourceFor(c *client, r *pipeline.Request, held cache.Copy) (l *backend.Link, asOf time.Time) {
	s, group := c.service, c.login.group
	pool := s.route.Term.Pool
	if replica := pool.PickReplica(held.Needs, s.now(), s.reads.turn(), group.Allows()); replica != nil {
		return group.ReplicaLink(replica), pool.FreshAsOf(replica)
	}
	// Several fetches at once could pass its limit on replies, and lose the writes on that link.
	if s.masterTakes(r) && !c.dispatcher.mayBreakLink(r) {
		return group.PlainLink(), s.now()
	}
	return nil, time.Time{}
}

func (f *fetch) send(c *client, r *pipeline.Request) {
	args := c.worker.arguments(r.Raw())
	var questions [][]string
	r.Spec.Keys(args, func(key []byte) { questions = append(questions, []string{"PTTL", string(key)}) })
	takeReply := f.takeReply
	if readsFieldsThatExpire(c, r) {
		if key, fields := string(args[1]), args[2:]; len(fields) > 0 {
			questions, takeReply = append(questions, fieldQuestion(key, fields)), f.takeFields
		} else {
			takeReply = func(answer resp.Value) { f.takeHash(key, answer) }
		}
	}
	for _, question := range questions {
		f.ask(f.link.Encode(question...), func(answer resp.Value) { f.takeLifetimes(answer, f.noteBefore) })
	}
	f.ask(r.Raw(), takeReply)
	for _, question := range questions {
		f.ask(f.link.Encode(question...), func(answer resp.Value) { f.takeLifetimes(answer, f.checkAfter) })
	}
}

func readsFieldsThatExpire(c *client, r *pipeline.Request) bool {
	route := c.service.route
	return r.Spec.Name[0] == 'h' && route.Term.Master.Modern && route.Commands.FieldExpiry != command.Unsupported
}

// expiryCanBeTold is false if no question would tell when the reply changes by itself.
func expiryCanBeTold(c *client, r *pipeline.Request) bool {
	return !readsFieldsThatExpire(c, r) || c.service.route.Commands.FieldExpiry == command.Supported && r.Spec.Name != "hlen"
}

func fieldQuestion(key string, fields [][]byte) []string {
	question := []string{"HPTTL", key, "FIELDS", strconv.Itoa(len(fields))}
	for _, field := range fields {
		question = append(question, string(field))
	}
	return question
}

// ask stores the copy after the last reply. If the link dies, the entry just ages out.
func (f *fetch) ask(wire []byte, take func(resp.Value)) {
	f.due++
	f.link.Ask(wire, func(answer resp.Value) {
		if answer.IsError() {
			f.spoiled = true
		}
		take(answer)
		if f.due--; f.due == 0 && !f.spoiled && f.checked == len(f.absent) {
			f.cache.Store(f.entry, f.held)
		}
	})
}

func (f *fetch) takeReply(answer resp.Value) {
	if f.spoiled = f.spoiled || !f.cache.Fits(len(answer)); !f.spoiled {
		f.held.Reply = bytes.Clone(answer)
	}
}

// takeFields takes a reply with a result for each named field. In a field's last millisecond, Redis still
// gives its value while HPTTL calls it missing.
func (f *fetch) takeFields(answer resp.Value) {
	f.takeReply(answer)
	for i, result := range oneOrMany(answer) {
		// The first answer was about the key.
		if shows := !result.IsNull() && string(result) != ":0\r\n"; shows && (i+1 >= len(f.absent) || f.absent[i+1]) {
			f.spoiled = true
		}
	}
}

func oneOrMany(answer resp.Value) []resp.Value {
	if answer.Kind() == resp.Array {
		return answer.Elements()
	}
	return []resp.Value{answer}
}

// takeHash asks about the fields that it has only now learned of.
func (f *fetch) takeHash(key string, answer resp.Value) {
	f.takeReply(answer)
	var fields [][]byte
	for pair := range slices.Chunk(answer.Elements(), 2) {
		fields = append(fields, pair[0].Text())
	}
	if f.spoiled = f.spoiled || len(fields) > maxFields || !f.link.Ready(); !f.spoiled && len(fields) > 0 {
		f.absent = append(f.absent, make([]bool, len(fields))...)
		f.ask(f.link.Encode(fieldQuestion(key, fields)...), func(answer resp.Value) { f.takeLifetimes(answer, f.checkAfter) })
	}
}

// takeLifetimes takes one number of milliseconds, or a list of them.
func (f *fetch) takeLifetimes(answer resp.Value, note func(absent bool)) {
	if reply.Forbids(answer) {
		f.cache.denied[f.link.Group().Identity()] = f.held.Fetched
	}
	for _, lifetime := range oneOrMany(answer) {
		left := lifetime.Int()
		note(left == missing)
		// The node has counted from later than Fetched, and in whole milliseconds.
		if until := f.held.Fetched.Add(time.Duration(min(left, maxLifetime)-1) * time.Millisecond); left >= 0 && until.Before(f.held.Until) {
			f.held.Until, f.held.Expires = until, true
		}
	}
}

func (f *fetch) noteBefore(absent bool) { f.absent = append(f.absent, absent) }

func (f *fetch) checkAfter(absent bool) {
	f.spoiled = f.spoiled || f.checked >= len(f.absent) || f.absent[f.checked] != absent
	f.checked++
}
