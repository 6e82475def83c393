package session

import (
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// SubscriptionKind is what a subscription names.
type SubscriptionKind uint8

// The kinds of subscription.
const (
	Channels SubscriptionKind = iota
	Patterns
	ShardChannels
)

var subscribeCommands = [...]string{Channels: "subscribe", Patterns: "psubscribe", ShardChannels: "ssubscribe"}

// subscriptions is what the node has confirmed. A client without any has nil.
type subscriptions [len(subscribeCommands)]map[string]struct{}

// steps returns the commands that renew the subscriptions, each with one confirmation.
func (s *subscriptions) steps() (steps []Step) {
	if s == nil {
		return nil
	}
	for kind, names := range s {
		for name := range names {
			steps = append(steps, Step{subscribeCommands[kind], name})
		}
	}
	return steps
}

// Subscribed reports whether the client has any subscription.
func (s *State) Subscribed() bool { return s.subscriptions != nil }

// Subscriptions returns how many the client has of one kind.
func (s *State) Subscriptions(kind SubscriptionKind) int {
	if s.subscriptions == nil {
		return 0
	}
	return len(s.subscriptions[kind])
}

// parseSubscription reads the name of a subscription command, which its confirmations repeat.
func parseSubscription(name string) (kind SubscriptionKind, adds, ok bool) {
	subscribe := strings.Replace(name, "unsub", "sub", 1)
	for kind, known := range subscribeCommands {
		if known == subscribe {
			return SubscriptionKind(kind), subscribe == name, true
		}
	}
	return 0, false, false
}

// ConfirmationsFor returns how many frames answer a subscription command.
func (s *State) ConfirmationsFor(spec *command.Spec, args [][]byte) int {
	if len(args) > 1 {
		return len(args) - 1
	}
	kind, _, _ := parseSubscription(spec.Name)
	return max(s.Subscriptions(kind), 1)
}

// Confirm applies a frame if it confirms a subscription or the end of one.
func (s *State) Confirm(frame resp.Value) {
	verb, rest := frame.Open().Cut()
	kind, adds, ok := parseSubscription(string(verb.Text()))
	if !ok {
		return
	}
	name, _ := rest.Cut()
	if s.subscriptions == nil {
		s.subscriptions = &subscriptions{{}, {}, {}}
	}
	if adds {
		s.subscriptions[kind][string(name.Text())] = struct{}{}
	} else if !name.IsNull() {
		delete(s.subscriptions[kind], string(name.Text()))
	}
	if s.Subscriptions(Channels)+s.Subscriptions(Patterns)+s.Subscriptions(ShardChannels) == 0 {
		s.subscriptions = nil
	}
}
