package pipeline_test

import (
	"fmt"
	"slices"
	"strconv"
	"testing"

	"pgregory.net/rapid"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/buffer"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

// These tests drive a queue as the engine does, against a model of a master that refuses commands and
// loses links at random. A failure prints its seed, which -rapid.seed repeats.

var (
	commands = command.Builtin()
	readOnly = reply.Error("READONLY You can't write against a read only replica.")
)

// step is one command of the client, and what became of it.
type step struct {
	name, key string
	// queued are the writes of the transaction that an EXEC ends.
	queued []*step
	runs   int
	reply  resp.Value
}

// model is one client and its master. Every write appends its position to its key's value.
type model struct {
	t        *rapid.T
	queue    pipeline.Queue
	steps    []*step
	position map[*pipeline.Request]int
	link     []*pipeline.Request
	values   map[string]string
	// members counts the commands of a transaction that the master has queued on this link.
	members int
	// executed holds the positions of writes, in the order in which they ran.
	executed  []int
	delivered int
	// faults is how many more may happen, so that every run ends.
	faults int
}

func newModel(t *rapid.T) *model {
	store := pipeline.NewStore(new(buffer.Pool))
	m := &model{t: t, queue: pipeline.NewQueue(store), position: map[*pipeline.Request]int{}, values: map[string]string{}}
	m.faults = rapid.IntRange(0, 8).Draw(t, "faults")
	key := rapid.SampledFrom([]string{"a", "b", "c"})
	for _, name := range rapid.SliceOfN(rapid.SampledFrom([]string{"GET", "INCR", "PUBLISH", "MULTI"}), 1, 12).Draw(t, "commands") {
		if name != "MULTI" {
			m.push(store, &step{name: name, key: key.Draw(t, "key")})
			continue
		}
		m.push(store, &step{name: "MULTI"})
		exec := &step{name: "EXEC"}
		for _, k := range rapid.SliceOfN(key, 1, 2).Draw(t, "queued") {
			exec.queued = append(exec.queued, &step{name: "INCR", key: k})
			m.push(store, exec.queued[len(exec.queued)-1])
		}
		m.push(store, exec)
	}
	return m
}

func (m *model) push(store *pipeline.Store, s *step) {
	raw := resp.AppendCommand(nil, slices.DeleteFunc([]string{s.name, s.key}, func(word string) bool { return word == "" })...)
	r := store.New(raw)
	r.Describe(resp.Arguments(nil, raw), commands, &config.Master{})
	m.position[r] = len(m.steps)
	m.steps = append(m.steps, s)
	m.queue.Push(r)
}

func (m *model) run() {
	for turns := 0; m.queue.Head() != nil; turns++ {
		if turns > 1000 {
			m.t.Fatalf("command %d is never answered", m.delivered)
		}
		if m.queue.Failed() && m.queue.InFlight() == 0 {
			m.queue.Rewind()
		}
		m.send(rapid.IntRange(1, 6).Draw(m.t, "sent"))
		for range rapid.IntRange(1, 6).Draw(m.t, "served") {
			m.serve()
		}
		m.deliver()
	}
}

// send never stops within a transaction.
func (m *model) send(most int) {
	for r := m.queue.NextToSend(); r != nil; r = m.queue.NextToSend() {
		if !r.Interpreted {
			r.Interpreted = true
			if m.queue.Transaction() != nil {
				m.queue.Join(r)
			} else if r.Op == command.Multi {
				m.queue.Begin(r, func(*pipeline.Request) bool { return true })
			}
		}
		m.queue.Sent(r, traffic.ToMaster)
		m.link = append(m.link, r)
		most--
		if most <= 0 && !r.IsMember() {
			return
		}
	}
}

func (m *model) faulty(label string) bool {
	if m.faults == 0 || rapid.IntRange(0, 4).Draw(m.t, label) > 0 {
		return false
	}
	m.faults--
	return true
}

// serve has the master deal with the oldest command on the link.
func (m *model) serve() {
	if len(m.link) == 0 {
		return
	}
	if m.faulty("link dies") {
		m.loseLink()
		return
	}
	r := m.link[0]
	m.link = m.link[1:]
	m.queue.Returned(r)
	if !r.IsMember() && m.faulty("refused") {
		m.members = 0
		m.queue.Refuse(r, readOnly)
	} else if answer := m.execute(r); m.queue.Answer(r, answer) {
		m.queue.Keep(r, answer)
	}
}

// loseLink lets the master execute some of what was written, with no reply.
func (m *model) loseLink() {
	written := rapid.IntRange(0, len(m.link)).Draw(m.t, "written")
	executed := rapid.IntRange(0, written).Draw(m.t, "executed")
	for i, r := range m.link {
		m.queue.Returned(r)
		if i < executed {
			m.execute(r)
		}
		if i < written {
			m.queue.Lose(r)
		} else {
			m.queue.Refuse(r, nil)
		}
	}
	m.link, m.members = nil, 0
}

func (m *model) execute(r *pipeline.Request) resp.Value {
	at := m.position[r]
	s := m.steps[at]
	switch {
	case r.IsMember():
		if s.name == "MULTI" {
			m.members = 0
		}
		m.members++
		return r.Transaction().MemberReply(r)
	case s.name == "EXEC" && m.members != 1+len(s.queued):
		m.t.Fatalf("EXEC at %d came after %d of its %d commands", at, m.members, 1+len(s.queued))
	case s.name == "GET":
		return resp.AppendBulk(nil, m.values[s.key])
	}
	s.runs++
	m.executed = append(m.executed, at)
	for _, key := range s.writtenKeys() {
		m.values[key] += strconv.Itoa(at) + " "
	}
	return reply.Zero
}

func (s *step) writtenKeys() (keys []string) {
	if s.name == "INCR" {
		return []string{s.key}
	}
	for _, member := range s.queued {
		keys = append(keys, member.key)
	}
	return keys
}

func (m *model) deliver() {
	for r := m.queue.Head(); r != nil && r.State() == pipeline.Answered; r = m.queue.Head() {
		if r.IsMember() && !r.Transaction().RevealsMembers() {
			return
		}
		if m.position[r] != m.delivered {
			m.t.Fatalf("reply %d came in place of %d", m.position[r], m.delivered)
		}
		m.steps[m.delivered].reply = slices.Clone(r.Reply())
		m.delivered++
		m.queue.Pop()
	}
}

// checkReplies holds each reply against what the master really did.
func (m *model) checkReplies() error {
	values := map[string]string{}
	for at, s := range m.steps {
		isMember := s.name == "MULTI" || string(s.reply) == string(reply.Queued)
		switch {
		case s.reply == nil:
			return fmt.Errorf("%s at %d got no reply", s.name, at)
		case s.runs > 1:
			return fmt.Errorf("%s at %d ran %d times", s.name, at, s.runs)
		case isMember || s.reply.HasCode("UNCERTAIN"):
		case s.name == "GET":
			if !s.reply.IsError() && string(s.reply.Text()) != values[s.key] {
				return fmt.Errorf("GET at %d saw the writes %q, not %q", at, s.reply.Text(), values[s.key])
			}
		case s.reply.IsError() == (s.runs == 1):
			return fmt.Errorf("%s at %d ran %d times and got %q", s.name, at, s.runs, s.reply)
		}
		for _, key := range s.writtenKeys() {
			if s.runs == 1 {
				values[key] += strconv.Itoa(at) + " "
			}
		}
	}
	return nil
}

func TestNothingIsDoubledReorderedOrLeftUnanswered(t *testing.T) {
	for range 20 {
		rapid.Check(t, func(t *rapid.T) {
			m := newModel(t)
			m.run()
			if !slices.IsSorted(m.executed) {
				t.Fatalf("the writes ran in the order %v", m.executed)
			}
			if err := m.checkReplies(); err != nil {
				t.Fatal(err)
			}
			if bytes := m.queue.CommandBytes() + m.queue.ReplyBytes(); bytes != 0 || m.queue.InFlight() != 0 {
				t.Fatalf("an empty queue counts %d bytes and %d requests in flight", bytes, m.queue.InFlight())
			}
		})
	}
}

func TestWhatSurelyDidNotRunCostsNoError(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := newModel(t)
		m.faults = 0
		m.send(len(m.steps))
		for _, r := range m.link {
			m.queue.Returned(r)
			if r.Repeatable() {
				m.queue.Lose(r)
			} else {
				m.queue.Refuse(r, nil)
			}
		}
		m.link = nil
		m.run()
		for at, s := range m.steps {
			if s.reply.IsError() {
				t.Fatalf("%s at %d got %q", s.name, at, s.reply)
			}
		}
	})
}
