package wire

import (
	"strconv"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// encodeMessage writes a note as "kind from epoch [host port former-run-id]".
func encodeMessage(message *core.Message) string {
	if message.Hello != nil {
		return message.Hello.String()
	}
	note := message.Note
	words := []string{string(note.Kind), note.From, strconv.FormatUint(note.Epoch, 10)}
	if note.Target != (core.Addr{}) {
		words = append(words, note.Target.Host, strconv.Itoa(note.Target.Port), note.FormerRunID)
	}
	return strings.Join(words, " ")
}

// DecodeMessage reports whether a value on a subscriber link is a published message rather than a
// reply. The message is nil if it is malformed.
func DecodeMessage(value resp.Value) (*core.Message, bool) {
	kind, rest := value.Open().Cut()
	if string(kind.Text()) != "message" {
		return nil, false
	}
	channelValue, rest := rest.Cut()
	payloadValue, _ := rest.Cut()
	channel, payload := channelValue.Text(), string(payloadValue.Text())
	switch {
	case string(channel) == topology.HelloChannel:
		if hello := core.ParseHello(payload); hello != nil {
			return &core.Message{Hello: hello}, true
		}
	case strings.HasPrefix(string(channel), topology.NoteChannelPrefix):
		if note := parseNote(payload); note != nil {
			return &core.Message{Note: note}, true
		}
	default:
		return &core.Message{Event: string(channel), Payload: payload}, true
	}
	return nil, true
}

// parseNote ignores further words, which a later version may add.
func parseNote(payload string) *core.Note {
	const maxLength = 1024
	if len(payload) > maxLength {
		return nil
	}
	words := strings.Fields(payload)
	if len(words) < 3 {
		return nil
	}
	note := &core.Note{Kind: core.NoteKind(words[0]), From: words[1]}
	var ok bool
	note.Epoch, ok = core.ParseEpoch(words[2])
	if !ok {
		return nil
	}
	if note.Kind == core.NoteRollCall {
		return note
	}
	if len(words) < 6 {
		return nil
	}
	note.Target, ok = core.ParseAddr(words[3], words[4])
	if !ok {
		return nil
	}
	note.FormerRunID = words[5]
	return note
}
