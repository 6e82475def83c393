package engine

import (
	"bytes"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// An invalidation or a keyspace event announces a write. An application that then reads the key, on
// whichever connection, expects the new value, and may cache what it gets until the next announcement.
// So the key is marked as if it had been written through this proxy.

var (
	keyspacePrefix = []byte("__keyspace@")
	keyeventPrefix = []byte("__keyevent@")
)

// noteInvalidation takes the keys of an invalidation, which are null for all keys.
func (s *service) noteInvalidation(invalidated resp.Value) {
	var keys readpool.Keys
	if invalidated.Open() == nil || invalidated.IsNull() {
		keys.AddAll()
	}
	for key, rest := invalidated.Open().Cut(); key != nil; key, rest = rest.Cut() {
		pipeline.AddKey(&keys, key.Text(), s.route.Settings)
	}
	s.markAnnounced(&keys)
}

// notePush looks for an announcement in a frame that answers no request.
func (s *service) notePush(frame resp.Value) {
	verb, rest := frame.Open().Cut()
	switch string(verb.Text()) {
	case "invalidate":
		keys, _ := rest.Cut()
		s.noteInvalidation(keys)
	case "pmessage":
		_, rest = rest.Cut()
		s.noteMessage(rest)
	case "message":
		s.noteMessage(rest)
	}
}

func (s *service) noteMessage(channelAndPayload resp.Sequence) {
	channel, rest := channelAndPayload.Cut()
	var key []byte
	switch name := channel.Text(); {
	case bytes.HasPrefix(name, keyspacePrefix):
		_, key, _ = bytes.Cut(name, []byte("__:"))
	case bytes.HasPrefix(name, keyeventPrefix):
		payload, _ := rest.Cut()
		key = payload.Text()
	default:
		return
	}
	var keys readpool.Keys
	pipeline.AddKey(&keys, key, s.route.Settings)
	s.markAnnounced(&keys)
}

func (s *service) markAnnounced(keys *readpool.Keys) {
	term := s.route.Term
	if term == nil {
		return
	}
	term.NoteWrite(keys)
	s.shared.announced.Set(s.now())
	if len(s.route.Replicas) > 0 {
		term.Written()
	}
}
