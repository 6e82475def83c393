package engine

import (
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// subscriptionKind indexes subscribeCommands.
type subscriptionKind uint8

const (
	channels subscriptionKind = iota
	patterns
	shardChannels
)

var subscribeCommands = [...]string{channels: "subscribe", patterns: "psubscribe", shardChannels: "ssubscribe"}

// subscriptions is what the node has confirmed. A client without any has nil.
type subscriptions [len(subscribeCommands)]map[string]struct{}

func (s *subscriptions) count(kind subscriptionKind) int {
	if s == nil {
		return 0
	}
	return len(s[kind])
}

// steps returns the commands that renew the subscriptions, each with one confirmation.
func (s *subscriptions) steps() (steps [][]byte) {
	if s == nil {
		return nil
	}
	for kind, names := range s {
		for name := range names {
			steps = append(steps, encode(subscribeCommands[kind], name))
		}
	}
	return steps
}

func (c *client) subscribed() bool { return c.subscriptions != nil }

// parseSubscription reads the name of a subscription command, which its confirmations repeat.
func parseSubscription(name string) (kind subscriptionKind, adds, ok bool) {
	subscribe := strings.Replace(name, "unsub", "sub", 1)
	for kind, known := range subscribeCommands {
		if known == subscribe {
			return subscriptionKind(kind), subscribe == name, true
		}
	}
	return 0, false, false
}

func (c *client) confirmationsFor(spec *command.Spec, args [][]byte) int {
	if len(args) > 1 {
		return len(args) - 1
	}
	kind, _, _ := parseSubscription(spec.Name)
	return max(c.subscriptions.count(kind), 1)
}

// confirmAll applies a command's confirmations once the last has come, so that a command which is
// cut off and sent again gets them all again.
func (c *client) confirmAll(r *request, last resp.Value) {
	for confirmation, rest := resp.Sequence(r.reply).Cut(); confirmation != nil; confirmation, rest = rest.Cut() {
		c.confirm(confirmation)
	}
	c.confirm(last)
}

// confirm applies a frame if it is a confirmation.
func (c *client) confirm(frame resp.Value) {
	verb, rest := frame.Open().Cut()
	kind, adds, ok := parseSubscription(string(verb.Text()))
	if !ok {
		return
	}
	name, _ := rest.Cut()
	if c.subscriptions == nil {
		c.subscriptions = &subscriptions{{}, {}, {}}
	}
	s := c.subscriptions
	if adds {
		s[kind][string(name.Text())] = struct{}{}
	} else if !name.IsNull() {
		delete(s[kind], string(name.Text()))
	}
	if s.count(channels)+s.count(patterns)+s.count(shardChannels) == 0 {
		c.subscriptions = nil
	}
}

// unsolicited reports whether a frame on one of the client's own links answers no request.
func (c *client) unsolicited(l *link, frame resp.Value) bool {
	switch kind := frame.Kind(); {
	case l.first == nil:
		return l.state == ready
	case l.first.displaced > 0:
		return false
	case kind == resp.Push:
		return l.first.confirmations == 0 && l.state != opening || !isConfirmation(frame)
	case kind == resp.Array:
		return c.protocol == resp.RESP2 && c.subscribed() && l == c.private && isMessage(frame)
	default:
		// What MONITOR shows begins with a time.
		return c.monitoring && kind == resp.Status && '0' <= frame[1] && frame[1] <= '9'
	}
}

func isConfirmation(frame resp.Value) bool {
	verb, _ := frame.Open().Cut()
	return strings.HasSuffix(string(verb.Text()), "subscribe")
}

func isMessage(frame resp.Value) bool {
	switch verb, _ := frame.Open().Cut(); string(verb.Text()) {
	case "message", "pmessage", "smessage":
		return true
	default:
		return false
	}
}

func (c *client) receivePush(l *link, frame resp.Value) {
	switch {
	case l == c.inbox:
		c.redirectInvalidation(frame)
		return
	case !c.tunnelled && isConfirmation(frame):
		c.confirm(frame)
		c.wake()
	}
	c.push(frame)
}
