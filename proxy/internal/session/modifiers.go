package session

import (
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
)

// ReplyMode is the state of CLIENT REPLY.
type ReplyMode uint8

// The reply modes.
const (
	RepliesOn ReplyMode = iota
	RepliesOff
	SkipNextReply
)

// ModifiesNext reports whether an earlier command changes the meaning of the next.
func (s *State) ModifiesNext() bool { return s.replies != RepliesOn || s.caching != nil }

// TakeReplyMode returns the mode for the next command, which uses up a skip.
func (s *State) TakeReplyMode() ReplyMode {
	mode := s.replies
	if mode == SkipNextReply {
		s.replies = RepliesOn
	}
	return mode
}

func (s *State) applyReplyMode(mode []byte) {
	switch {
	case command.Is(mode, "on"):
		s.replies = RepliesOn
	case command.Is(mode, "off"):
		s.replies = RepliesOff
	case s.replies == RepliesOn:
		s.replies = SkipNextReply
	}
}

// SetCaching keeps a CLIENT CACHING for the command that it applies to.
func (s *State) SetCaching(call []byte) { s.caching = slices.Clone(call) }

// TakeCaching returns the CLIENT CACHING for the next command, or nil.
func (s *State) TakeCaching() (call []byte) {
	call, s.caching = s.caching, nil
	return call
}
