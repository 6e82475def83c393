// Package wire turns the core's requests into Redis commands, and what comes back into its replies.
// It owns no state and no socket. It calls package resp, and the core only to answer a peer's poll.
package wire

import (
	"strconv"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// Encoder appends commands to a buffer, under the names that a node knows them by.
type Encoder struct {
	Renamed map[string]string
	Buffer  []byte
	count   int
}

func (e *Encoder) command(args ...string) {
	if name, ok := e.Renamed[args[0]]; ok {
		args[0] = name
	}
	e.Buffer = resp.AppendCommand(e.Buffer, args...)
	e.count++
}

// Greeting appends what opens a link, and returns the number of replies to pass over.
func (e *Encoder) Greeting(dial *core.Dial) int {
	e.count = 0
	switch {
	case dial.Password == "":
	case dial.User == "":
		e.command("AUTH", dial.Password)
	default:
		e.command("AUTH", dial.User, dial.Password)
	}
	e.command("CLIENT", "SETNAME", dial.ClientName)
	return e.count
}

// Request appends a request's commands, and returns the number of replies that Decode needs.
func (e *Encoder) Request(r *core.Request) int {
	e.count = 0
	switch r.Op {
	case core.OpClose:
	case core.OpPing, core.OpNudge:
		e.command("PING")
	case core.OpInfo:
		e.command("INFO")
	case core.OpSubscribe:
		e.command("SUBSCRIBE", r.Channel)
	case core.OpPublish:
		e.command("PUBLISH", r.Channel, encodeMessage(r.Message))
	case core.OpCountSubscribers:
		e.command("PUBSUB", "NUMSUB", topology.HelloChannel)
	case core.OpScriptKill:
		e.command("SCRIPT", "KILL")
	case core.OpFunctionKill:
		e.command("FUNCTION", "KILL")
	case core.OpAbortFailover:
		e.command("FAILOVER", "ABORT")
	case core.OpReplicaOf:
		if r.Addr == (core.Addr{}) {
			e.command("SLAVEOF", "NO", "ONE")
		} else {
			e.command("SLAVEOF", r.Addr.Host, strconv.Itoa(r.Addr.Port))
		}
		e.command("INFO")
	case core.OpPause:
		e.command("CLIENT", "PAUSE", strconv.FormatInt(r.Duration.Milliseconds(), 10), "WRITE")
		e.command("INFO")
	case core.OpUnpause:
		e.command("CLIENT", "UNPAUSE")
	case core.OpListClients, core.OpListMasterLinks:
		e.command("CLIENT", "LIST", "TYPE", "normal")
		e.command("CLIENT", "LIST", "TYPE", "pubsub")
	case core.OpKillClients:
		for _, id := range r.Clients {
			e.command("CLIENT", "KILL", "ID", id)
		}
	case core.OpKillAll:
		e.command("CLIENT", "KILL", "TYPE", "normal")
		e.command("CLIENT", "KILL", "TYPE", "pubsub")
	case core.OpRewrite:
		e.command("CONFIG", "REWRITE")
	case core.OpIdentify:
		e.command("SENTINEL", "EXCHANGE")
		e.command("SENTINEL", "MYID")
	case core.OpPoll:
		e.poll(r.Poll)
	case core.OpSurvey:
		e.askConfig(r.Poll.Master)
		e.command("SENTINEL", "SLAVES", r.Poll.Master)
		e.command("SENTINEL", "SENTINELS", r.Poll.Master)
	}
	return e.count
}

// Decode reads the replies to one request. It keeps no reference to them.
func Decode(op core.Op, values []resp.Value) *core.Reply {
	first, reply := values[0], &core.Reply{}
	if first.IsError() {
		reply.Err = ErrorText(first)
	}
	switch op {
	case core.OpPing:
		if first.Kind() == resp.Status {
			reply.Text = string(first.Text())
		}
	case core.OpInfo, core.OpReplicaOf, core.OpPause:
		if last := values[len(values)-1]; !last.IsError() {
			reply.Info = ParseInfo(string(last.Text()))
		}
	case core.OpPublish:
		reply.Count = int(first.Int())
	case core.OpCountSubscribers:
		reply.Count = int(first.Field(topology.HelloChannel).Int())
	case core.OpListClients:
		reply.Clients = idsOf(clientsNamed(values, isOrdinary))
		reply.SentinelLinks = clientsNamed(values, core.IsSentinelLink)
	case core.OpListMasterLinks:
		reply.Clients = idsOf(clientsNamed(values, func(name string) bool { return name == topology.MasterLinkName }))
	case core.OpIdentify:
		if id := values[len(values)-1]; !id.IsError() {
			reply.Text = string(id.Text())
		}
	case core.OpPoll:
		reply.Standing = decodeStanding(values)
	case core.OpSurvey:
		reply.Survey = decodeSurvey(values)
	default:
	}
	return reply
}

// ErrorText returns the start of an error reply. It leaves out the arguments that Redis echoes
// after an unknown command, which may be a password.
func ErrorText(value resp.Value) string {
	const maxLength = 200
	text, _, _ := strings.Cut(string(value.Text()), ", with args beginning")
	if text == "" {
		return "ERR"
	}
	return text[:min(len(text), maxLength)]
}

// isOrdinary is false for the links of Sentinels and proxies, which follow a change of role by themselves. The
// link that asks has no name if CLIENT SETNAME is forbidden, but never kills itself.
func isOrdinary(name string) bool {
	return name != topology.LinkName && name != topology.MasterLinkName && !core.IsSentinelLink(name)
}

// clientsNamed returns the clients, in replies to CLIENT LIST, whose name is wanted.
func clientsNamed(lists []resp.Value, wanted func(name string) bool) (clients []core.NamedClient) {
	for _, list := range lists {
		for line := range strings.Lines(string(list.Text())) {
			rest, isClient := strings.CutPrefix(line, "id=")
			id, _, _ := strings.Cut(rest, " ")
			_, rest, _ = strings.Cut(rest, " name=")
			if name, _, _ := strings.Cut(rest, " "); isClient && wanted(name) {
				clients = append(clients, core.NamedClient{ID: id, Name: name})
			}
		}
	}
	return clients
}

func idsOf(clients []core.NamedClient) (ids []string) {
	for _, client := range clients {
		ids = append(ids, client.ID)
	}
	return ids
}
