package reply

import (
	"bytes"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// SaysNotMaster reports whether a node refused a command, unexecuted, because it is not fit to be
// the master now. Valkey says REDIRECT in place of READONLY to clients that ask for it.
func SaysNotMaster(v resp.Value) bool {
	return v.HasCode("READONLY") || v.HasCode("LOADING") || v.HasCode("MASTERDOWN") || v.HasCode("REDIRECT")
}

// RefusesLogin reports whether a node does not take a connection's credentials.
func RefusesLogin(v resp.Value) bool { return v.HasCode("WRONGPASS") || v.HasCode("NOAUTH") }

// RefusesUser reports whether the refusal is about who asked, so that asking again would not help.
func RefusesUser(v resp.Value) bool { return RefusesLogin(v) || v.HasCode("NOPERM") }

// Forbids reports whether a well-formed command is one that the user may not run, or that the node lacks.
func Forbids(v resp.Value) bool { return v.HasCode("NOPERM") || v.HasCode("ERR") }

// TurnsAway reports whether these are the words with which a node closes a new connection.
func TurnsAway(v resp.Value) bool {
	return v.HasCode("DENIED") || bytes.HasPrefix(v, []byte("-ERR max number of clients"))
}

// RefusesOutright reports whether a node refused a command before it looked at any data.
func RefusesOutright(v resp.Value) bool {
	codes := []string{"BUSY", "OOM", "MISCONF", "NOREPLICAS", "EXECABORT"}
	return v.IsError() && (SaysNotMaster(v) || RefusesUser(v) || slices.ContainsFunc(codes, v.HasCode))
}
