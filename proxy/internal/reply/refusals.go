package reply

import "github.com/sentinel-proxy/sentinel-proxy/internal/resp"

// SaysNotMaster reports whether a node refused a command, unexecuted, because it is not fit to be
// the master now.
func SaysNotMaster(v resp.Value) bool {
	return v.HasCode("READONLY") || v.HasCode("LOADING") || v.HasCode("MASTERDOWN")
}

// RefusesLogin reports whether a node does not take a connection's credentials.
func RefusesLogin(v resp.Value) bool { return v.HasCode("WRONGPASS") || v.HasCode("NOAUTH") }

// RefusesUser reports whether the refusal is about who asked, so that asking again would not help.
func RefusesUser(v resp.Value) bool { return RefusesLogin(v) || v.HasCode("NOPERM") }
