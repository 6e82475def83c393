package port

import (
	"cmp"
	"fmt"
	"strings"
	"time"
)

const maxNameLength = 1024

// replyMode is what CLIENT REPLY sets.
type replyMode uint8

const (
	repliesOn replyMode = iota
	repliesOff
	repliesSkipOne
)

func clientCommand() *Command {
	const varies = "nondeterministic_output"
	const filters = "([NOT-](ID|TYPE|USER|ADDR|LADDR|IP|NAME|LIB-NAME|LIB-VER|FLAGS|CAPA|DB)|MAXAGE|IDLE|SKIPME) <value> ..."
	subcommands := []*Command{
		{Name: "caching", Arity: 3, runLocked: clientCaching, Usage: "(YES|NO)", Summary: "Opt the next command in or out of tracking."},
		{Name: "getname", Arity: 2, runLocked: clientGetName, Summary: "Show this connection's name."},
		{Name: "getredir", Arity: 2, runLocked: clientGetRedir, Summary: "Show where tracking is redirected."},
		{Name: "id", Arity: 2, runLocked: clientID, Summary: "Show this connection's ID."},
		{Name: "info", Arity: 2, runLocked: clientInfo, Tips: varies, Summary: "Describe this connection."},
		{Name: "kill", Arity: -3, Flags: adminFlags, runLocked: clientKill, Usage: "<ip:port> | " + filters, Summary: "Close connections."},
		{Name: "list", Arity: -2, Flags: adminFlags, runLocked: clientList, Tips: varies, Usage: "[" + filters + "]", Summary: "Describe the connections."},
		{Name: "no-evict", Arity: 3, Flags: adminFlags, runLocked: clientNoEvict, Usage: "(ON|OFF)", Summary: "Ask to be closed last when clients hold too much memory."},
		{Name: "pause", Arity: -3, Flags: adminFlags, runLocked: clientPause, Usage: "<milliseconds> [WRITE|ALL]", Summary: "Hold all commands, or with WRITE only PUBLISH."},
		{Name: "reply", Arity: 3, runLocked: clientReply, Usage: "(ON|OFF|SKIP)", Summary: "Turn replies on or off."},
		{Name: "setinfo", Arity: 4, runLocked: clientSetInfo, Like: "setname", Usage: "(LIB-NAME|LIB-VER) <value>", Summary: "Name the client library."},
		{Name: "setname", Arity: 3, runLocked: clientSetName, Usage: "<name>", Summary: "Name this connection."},
		{Name: "tracking", Arity: -3, runLocked: clientTracking, Usage: "(ON|OFF) [<option> ...]", Summary: "Set the tracking mode. A Sentinel has no keys to invalidate."},
		{Name: "trackinginfo", Arity: 2, runLocked: clientTrackingInfo, Summary: "Show the tracking mode."},
		{Name: "unblock", Arity: -3, Flags: adminFlags, runLocked: clientUnblock, Usage: "<id> [TIMEOUT|ERROR]", Summary: "Always 0: a Sentinel has no blocking command."},
		{Name: "unpause", Arity: 2, Flags: adminFlags, runLocked: clientUnpause, Summary: "End a pause."},
	}
	for _, sub := range subcommands {
		sub.Flags, sub.Categories = cmp.Or(sub.Flags, plainFlags), "connection"
	}
	return &Command{Name: "client", Arity: -2, Summary: "Manage the connections to this port.", Subcommands: subcommands}
}

func clientID(call *Call) error {
	call.Int(call.client.id)
	return nil
}

func clientGetName(call *Call) error {
	call.BulkOrNull(call.client.name)
	return nil
}

func checkName(what, name string) error {
	if strings.ContainsFunc(name, func(r rune) bool { return r < '!' || r > '~' }) {
		return Errorf("%s cannot contain spaces, newlines or special characters.", what)
	}
	if len(name) > maxNameLength {
		return Errorf("%s cannot be longer than %d characters.", what, maxNameLength)
	}
	return nil
}

func clientSetName(call *Call) error {
	if err := checkName("Client names", call.Args[2]); err != nil {
		return err
	}
	call.client.name = call.Args[2]
	return call.OK()
}

func clientSetInfo(call *Call) error {
	c := call.client
	field := map[string]*string{"lib-name": &c.libName, "lib-ver": &c.libVersion}[strings.ToLower(call.Args[2])]
	if field == nil {
		return Errorf("Unrecognized option '%s'", call.Args[2])
	}
	if err := checkName(call.Args[2], call.Args[3]); err != nil {
		return err
	}
	*field = call.Args[3]
	return call.OK()
}

func clientNoEvict(call *Call) error {
	choice := strings.ToLower(call.Args[2])
	if choice != "on" && choice != "off" {
		return ErrSyntax
	}
	call.client.noEvict = choice == "on"
	return call.OK()
}

func clientReply(call *Call) error {
	switch c := call.client; strings.ToLower(call.Args[2]) {
	case "on":
		c.replies, call.silent = repliesOn, false
		return call.OK()
	case "off":
		c.replies = repliesOff
	case "skip":
		if c.replies != repliesOff {
			c.replies = repliesSkipOne
		}
	default:
		return ErrSyntax
	}
	return nil
}

func clientUnblock(call *Call) error {
	args := call.Args
	if len(args) > 4 {
		return call.subcommandError()
	}
	if len(args) == 4 && !strings.EqualFold(args[3], "timeout") && !strings.EqualFold(args[3], "error") {
		return Errorf("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")
	}
	if _, ok := ParseInt(args[2]); !ok {
		return ErrNotInteger
	}
	call.Int(0)
	return nil
}

func (c *client) flags() string {
	var flags strings.Builder
	for i, set := range []bool{c.isSubscribed(), c.tracking.on, c.tracking.broadcast, c.link.raw.LocalAddr().Network() == "unix", c.noEvict} {
		if set {
			flags.WriteByte("PtBUe"[i])
		}
	}
	return cmp.Or(flags.String(), "N")
}

// describe returns the client's line of CLIENT LIST. The sizes are those of this program's buffers.
func (c *client) describe() string {
	remote, local := c.link.addresses()
	unsent, events := c.link.unsentSize(), "r"
	if unsent > 0 {
		events = "rw"
	}
	return fmt.Sprintf("id=%d addr=%s laddr=%s fd=%d name=%s age=%d idle=%d flags=%s db=0 sub=%d psub=%d ssub=0 "+
		"multi=-1 qbuf=%d qbuf-free=%d argv-mem=%d multi-mem=0 rbs=0 rbp=0 obl=0 oll=%d omem=%d tot-mem=%d "+
		"events=%s cmd=%s user=%s redir=%d resp=%d lib-name=%s lib-ver=%s",
		c.id, remote, local, c.link.descriptor(), c.name, secondsSince(c.created), secondsSince(c.lastActive),
		c.flags(), len(c.channels), len(c.patterns),
		c.inputBytes, c.inputCapacity-c.inputBytes, c.argumentBytes, min(unsent, 1), unsent,
		c.inputCapacity+c.argumentBytes+unsent,
		events, c.lastCommand, c.user, c.tracking.redirection(), c.protocol, c.libName, c.libVersion)
}

func secondsSince(t time.Time) int64 { return int64(time.Since(t) / time.Second) }

func clientInfo(call *Call) error {
	call.verbatim(call.client.describe() + "\n")
	return nil
}

func clientList(call *Call) error {
	clients, err := selectClients(call.client, call.Args[2:])
	if err != nil {
		return err
	}
	var text strings.Builder
	for _, c := range clients {
		text.WriteString(c.describe() + "\n")
	}
	call.verbatim(text.String())
	return nil
}

func clientKill(call *Call) error {
	caller, options := call.client, call.Args[2:]
	byAddressOnly := len(options) == 1
	if byAddressOnly {
		options = []string{"addr", options[0]}
	} else {
		options = append([]string{"skipme", "yes"}, options...)
	}
	victims, err := selectClients(caller, options)
	if err != nil {
		return err
	}
	for _, c := range victims {
		c.kill(caller)
	}
	switch {
	case !byAddressOnly:
		call.Int(int64(len(victims)))
		return nil
	case len(victims) == 0:
		return Errorf("No such client")
	}
	return call.OK()
}

// kill closes the client: after its reply if it is the caller, and otherwise at once.
func (c *client) kill(caller *client) {
	if c == caller {
		c.leaving = true
	} else {
		c.link.abort()
	}
}
