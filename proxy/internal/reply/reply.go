// Package reply holds the replies that the proxy makes itself, and says what a node's refusals mean.
// It has no state.
package reply

import (
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// Replies that are word for word those of Redis.
var (
	OK     = resp.Value(resp.AppendStatus(nil, "OK"))
	Queued = resp.Value(resp.AppendStatus(nil, "QUEUED"))
	Reset  = resp.Value(resp.AppendStatus(nil, "RESET"))
	Zero   = resp.Value(resp.AppendInt(nil, 0))

	NoAuth     = Error("NOAUTH Authentication required.")
	WrongPass  = Error("WRONGPASS invalid username-password pair or user is disabled.")
	MaxClients = Error("ERR max number of clients reached")
	Syntax     = Error("ERR syntax error")
	ExecAbort  = Error("EXECABORT Transaction discarded because of previous errors.")
)

// Errors that only the proxy gives.
var (
	Uncertain       = Error("UNCERTAIN the link to the master was lost; the command may or may not have been executed")
	Unacknowledged  = Error("UNCERTAIN the master executed the command, but too few replicas acknowledged it; it may or may not last")
	Overtaken       = Error("UNCERTAIN the link was lost, and a later write of this connection may have been executed, so this command cannot be repeated")
	HeldTooLong     = Error("MASTERDOWN no master was available within hold_timeout; the command was not executed")
	UnconfirmedRead = Error("MASTERDOWN too few replicas have what this command read, so its reply is withheld; it changed nothing")
	HeldTooMuch     = Error("MASTERDOWN no master is available and max_held is used up; the command was not executed")
	MaxLinks        = Error("ERR the proxy has max_links connections to Redis open and needs another; the command was not executed")
	Stalling        = Error("ERR the nodes that were sent this command stopped answering, so it is not sent to another; it changed nothing")
	OwnLoginRefused = Error("ERR Redis refuses the login of sentinel-proxy's own user")
	Topology        = Error("ERR this command would take replication out of the Sentinel's hands; use SENTINEL FAILOVER, or set allow_topology_commands")
	Protected       = Error("DENIED sentinel-proxy is in protected mode: Redis's default user needs no password, so only local clients are accepted. Set a password on Redis, or protected_mode = false")
)

// Error makes an error reply. The text starts with its code, such as ERR.
func Error(text string) resp.Value { return resp.AppendError(nil, text) }

// AbortedBy is EXEC's reply when the transaction cannot run because of another error.
func AbortedBy(cause resp.Value) resp.Value {
	return Error("EXECABORT Transaction discarded because of: " + string(cause.Text()))
}

// ReplaceFields copies a map, or the flat array that RESP2 has for one, with other values.
func ReplaceFields(fields resp.Value, replace func(name string, value resp.Value) resp.Value) resp.Value {
	own := slices.Clone(fields[:len(fields)-len(fields.Open())])
	for pair := range slices.Chunk(fields.Elements(), 2) {
		own = append(own, pair[0]...)
		if len(pair) == 2 {
			own = append(own, replace(string(pair[0].Text()), pair[1])...)
		}
	}
	return own
}
