package session

import (
	"maps"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// maxFieldsetBytes bounds what is kept to prepare a client's fieldsets again.
const maxFieldsetBytes = 1 << 20

// fieldsets are the lists of hash fields that HIMPORT PREPARE has named on a client's connection.
type fieldsets struct {
	// calls holds the HIMPORT PREPARE of each name.
	calls map[string][]byte
	bytes int
	// partial is true if the link may have some that were too large to keep.
	partial bool
}

// Fieldsets returns the encoded calls that prepare the client's fieldsets again.
func (s *State) Fieldsets() [][]byte {
	if s.fieldsets == nil {
		return nil
	}
	return slices.Collect(maps.Values(s.fieldsets.calls))
}

func (s *State) applyFieldset(spec *command.Spec, args [][]byte) {
	if spec.Name == "himport|discardall" {
		s.fieldsets = nil
		return
	}
	if s.fieldsets == nil {
		s.fieldsets = &fieldsets{calls: map[string][]byte{}}
	}
	f, name := s.fieldsets, string(args[2])
	f.forget(name)
	if spec.Name == "himport|prepare" {
		f.keep(name, resp.AppendCommand(nil, args...))
	}
	if len(f.calls) == 0 && !f.partial {
		s.fieldsets = nil
	}
}

func (f *fieldsets) forget(name string) {
	f.bytes -= len(f.calls[name])
	delete(f.calls, name)
}

func (f *fieldsets) keep(name string, call []byte) {
	if f.bytes+len(call) > maxFieldsetBytes {
		f.partial = true
		return
	}
	f.calls[name] = call
	f.bytes += len(call)
}
