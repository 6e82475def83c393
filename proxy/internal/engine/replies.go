package engine

import "github.com/sentinel-proxy/sentinel-proxy/internal/resp"

func errorReply(text string) resp.Value { return resp.AppendError(nil, text) }

func abortedBy(cause resp.Value) resp.Value {
	return errorReply("EXECABORT Transaction discarded because of: " + string(cause.Text()))
}

// The replies that the proxy makes itself.
var (
	replyOK     = resp.Value(resp.AppendStatus(nil, "OK"))
	replyQueued = resp.Value(resp.AppendStatus(nil, "QUEUED"))
	replyReset  = resp.Value(resp.AppendStatus(nil, "RESET"))
	replyZero   = resp.Value(resp.AppendInt(nil, 0))

	errUncertain       = errorReply("UNCERTAIN the link to the master was lost; the command may or may not have been executed")
	errUnacknowledged  = errorReply("UNCERTAIN the master executed the command, but too few replicas acknowledged it; it may or may not last")
	errOvertaken       = errorReply("UNCERTAIN the link was lost, and a later write of this connection may have been executed, so this command cannot be repeated")
	errHeldTooLong     = errorReply("MASTERDOWN no master was available within hold_timeout; the command was not executed")
	errUnconfirmedRead = errorReply("MASTERDOWN too few replicas have what this command read, so its reply is withheld; it changed nothing")
	errHeldTooMuch     = errorReply("MASTERDOWN no master is available and max_held is used up; the command was not executed")
	errMaxLinks        = errorReply("ERR the proxy has max_links connections to Redis open and needs another; the command was not executed")
	errTopology        = errorReply("ERR this command would take replication out of the Sentinel's hands; use SENTINEL FAILOVER, or set allow_topology_commands")
	errProtected       = errorReply("DENIED sentinel-proxy is in protected mode: Redis's default user needs no password, so only local clients are accepted. Set a password on Redis, or protected_mode = false")

	errNoAuth    = errorReply("NOAUTH Authentication required.")
	errSyntax    = errorReply("ERR syntax error")
	errExecAbort = errorReply("EXECABORT Transaction discarded because of previous errors.")
)
