package port

import (
	"context"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/glob"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

const (
	maxQueuedEvents = 16 << 10
	// A Sentinel has about fifty channels, all with short names.
	maxSubscriptions = 1024
	maxChannelLength = 256
)

type event struct{ channel, payload string }

// subscriptions holds channels or patterns, oldest first.
type subscriptions []string

func (s *session) isSubscribed() bool { return len(s.channels)+len(s.patterns) > 0 }

// Publish sends an event to its subscribers. It never blocks.
func (s *Server) Publish(channel, payload string) {
	select {
	case s.events <- event{channel, payload}:
	default:
		s.eventsLost.Store(true)
	}
}

func (s *Server) deliverEvents(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case e := <-s.events:
			s.deliver(e)
		}
	}
}

// deliver closes a subscriber that would miss an event, so that it asks afresh who is master.
func (s *Server) deliver(e event) {
	lost := s.eventsLost.Swap(false)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.clients {
		if !c.isSubscribed() || c.link.isAborted() {
			continue
		}
		if messages := c.messages(e); lost || len(messages) > 0 && !c.link.push(messages) {
			s.stats.outputOverflows.Add(1)
			c.link.abort()
		}
	}
	s.evict()
}

func (s *session) messages(e event) []byte {
	var out []byte
	add := func(words ...string) {
		out = s.protocol.AppendPush(out, len(words))
		for _, word := range words {
			out = resp.AppendBulk(out, word)
		}
	}
	if slices.Contains(s.channels, e.channel) {
		add("message", e.channel, e.payload)
	}
	for _, pattern := range s.patterns {
		if len(out) <= maxUnsent && glob.Match(pattern, e.channel) {
			add("pmessage", pattern, e.channel, e.payload)
		}
	}
	return out
}

func pubsubCommands() []*Command {
	channels := func(c *client) *subscriptions { return &c.channels }
	patterns := func(c *client) *subscriptions { return &c.patterns }
	command := func(name string, arity int, run func(*Call, *subscriptions) error,
		list func(*client) *subscriptions, summary string,
	) *Command {
		return &Command{
			Name: name, Arity: arity, Flags: "pubsub " + plainFlags, Summary: summary, whileSubscribed: true,
			runLocked: func(call *Call) error { return run(call, list(call.client)) },
		}
	}
	return []*Command{
		command("subscribe", -2, subscribe, channels, "Receive the named events."),
		command("psubscribe", -2, subscribe, patterns, "Receive the events that match patterns."),
		command("unsubscribe", -1, unsubscribe, channels, "Undo SUBSCRIBE."),
		command("punsubscribe", -1, unsubscribe, patterns, "Undo PSUBSCRIBE."),
	}
}

func subscribe(call *Call, list *subscriptions) error {
	names := call.Args[1:]
	if len(*list)+len(names) > maxSubscriptions {
		return Errorf("a client may have at most %d subscriptions", maxSubscriptions)
	}
	if slices.ContainsFunc(names, func(name string) bool { return len(name) > maxChannelLength }) {
		return Errorf("a channel or pattern may have at most %d bytes", maxChannelLength)
	}
	for _, name := range names {
		if !slices.Contains(*list, name) {
			*list = append(*list, name)
		}
		confirm(call, &name)
	}
	return nil
}

func unsubscribe(call *Call, list *subscriptions) error {
	names := call.Args[1:]
	if len(names) == 0 {
		names = slices.Clone(*list)
	}
	for _, name := range names {
		*list = slices.DeleteFunc(*list, func(other string) bool { return other == name })
		confirm(call, &name)
	}
	if len(names) == 0 {
		confirm(call, nil)
	}
	return nil
}

// confirm appends a push, which CLIENT REPLY does not silence.
func confirm(call *Call, name *string) {
	call.silent = false
	call.bytes = call.protocol.AppendPush(call.bytes, 3)
	call.Bulk(call.command.Name)
	if name == nil {
		call.null()
	} else {
		call.Bulk(*name)
	}
	call.Int(int64(len(call.client.channels) + len(call.client.patterns)))
}
