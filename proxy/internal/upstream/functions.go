package upstream

import (
	"bytes"
	"strings"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// functionListLife is how long a list of the master's functions is believed.
const functionListLife = 4 * auditInterval

// Code is what the text of a script, or of a function's library, tells of it.
type Code struct {
	// ReadsAlike is true if, run read-only, it gives the same on a replica as on the master.
	ReadsAlike bool
	// Waits is true if it may call WAIT or WAITAOF.
	Waits bool
	// NoWrites is true if it has the flag of that name.
	NoWrites bool
}

// ExamineCode reads Lua code.
func (r *Route) ExamineCode(source string) Code {
	return Code{ReadsAlike: r.described.ReadsAlikeEverywhere(source), Waits: command.CallsWait(source), NoWrites: command.FlagsNoWrites(source)}
}

// functions keeps a list of the master's functions for as long as clients call any.
type functions struct {
	list   atomic.Pointer[functionList]
	wanted atomic.Bool
	// changes counts those made through this proxy. A list from before one is not believed.
	changes atomic.Uint64
	// answer is the reply that list was made from. It belongs to the audit.
	answer resp.Value
}

type functionList struct {
	byName  map[string]Code
	changes uint64
	until   time.Time
	denied  bool
}

// Function describes one of the master's functions. While that is not known, it assumes the worst.
func (t *Term) Function(name []byte, now time.Time) Code {
	f := &t.functions
	if !f.wanted.Load() {
		f.wanted.Store(true)
	}
	list := f.list.Load()
	if list == nil || now.After(list.until) || list.changes != f.changes.Load() && !list.denied {
		return Code{Waits: true}
	}
	if code, ok := list.byName[string(name)]; ok {
		return code
	}
	return list.byName[strings.ToLower(string(name))]
}

// FunctionsChanged is called when a client has loaded or deleted a library.
func (t *Term) FunctionsChanged() { t.functions.changes.Add(1) }

func (f *functions) audit(t *Term) {
	old := f.list.Load()
	if !f.wanted.Swap(false) || old != nil && old.denied && time.Now().Before(old.until) {
		return
	}
	list := &functionList{changes: f.changes.Load(), until: time.Now().Add(functionListLife)}
	answer, err := t.Master.do("FUNCTION", "LIST", "WITHCODE")
	switch {
	case err != nil || answer.HasCode("BUSY"):
		return
	case answer.IsError():
		t.upstream.options.Log.Warn("FCALL_RO will run on the master", "cause", string(answer.Text()),
			"fix", "grant +function|list to the proxy's user")
		list.denied, list.until = true, time.Now().Add(deniedInterval)
	case bytes.Equal(answer, f.answer):
		list.byName = old.byName
	default:
		list.byName = examineLibraries(answer, t.upstream.Route())
	}
	f.answer = answer
	f.list.Store(list)
}

func examineLibraries(libraries resp.Value, route *Route) map[string]Code {
	byName := map[string]Code{}
	for _, library := range libraries.Elements() {
		var code Code
		if strings.EqualFold(string(library.Field("engine").Text()), "lua") {
			code = route.ExamineCode(string(library.Field("library_code").Text()))
		}
		for _, function := range library.Field("functions").Elements() {
			code.NoWrites = bytes.Contains(function.Field("flags"), []byte("no-writes"))
			byName[strings.ToLower(string(function.Field("name").Text()))] = code
		}
	}
	return byName
}
