package port

import (
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port/acl"
)

const (
	plainFlags = "noscript loading stale"
	adminFlags = "admin " + plainFlags
	loginFlags = plainFlags + " fast no_auth allow_busy"

	errWrongPass Error = "WRONGPASS invalid username-password pair or user is disabled."
	errNoProto   Error = "NOPROTO unsupported protocol version"
	errHelloAuth Error = "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO " +
		"AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version " +
		"at the same time"
)

func builtinCommands() []*Command {
	return append(pubsubCommands(), aclCommand(), clientCommand(), commandCommand(),
		&Command{
			Name: "ping", Arity: -1, Flags: "fast", Categories: "connection", Run: ping, whileSubscribed: true,
			Tips: "request_policy:all_shards response_policy:all_succeeded", Summary: "Check the connection.",
		},
		&Command{
			Name: "auth", Arity: -2, Flags: loginFlags, Categories: "connection", runLocked: auth,
			Summary: "Log in.",
		},
		&Command{
			Name: "hello", Arity: -1, Flags: loginFlags, Categories: "connection", runLocked: hello,
			Summary: "Choose the protocol, and optionally log in and set a name.",
		},
		&Command{
			Name: "info", Arity: -1, Flags: "loading stale", Categories: "dangerous", Run: info,
			Tips:    "nondeterministic_output request_policy:all_shards response_policy:special",
			Summary: "Show figures about this process and its masters.",
		},
		&Command{
			Name: "shutdown", Arity: -1, Flags: adminFlags + " no_multi allow_busy", Run: shutdown,
			Summary: "Stop the whole process.",
		},
	)
}

func ping(call *Call) error {
	switch {
	case len(call.Args) > 2:
		return call.ArityError()
	case call.client.isSubscribed() && call.protocol == resp.RESP2:
		call.Strings("pong", strings.Join(call.Args[1:], ""))
	case len(call.Args) == 2:
		call.Bulk(call.Args[1])
	default:
		call.Status("PONG")
	}
	return nil
}

func auth(call *Call) error {
	c, username := call.client, acl.DefaultUser
	switch {
	case len(call.Args) > 3:
		return ErrSyntax
	case len(call.Args) == 3:
		username = call.Args[1]
	case c.server.users.User(acl.DefaultUser).NoPass:
		return Errorf("AUTH <password> called without any password configured for the default user. " +
			"Are you sure your configuration is correct?")
	}
	if err := c.logIn(call, username, call.Args[len(call.Args)-1]); err != nil {
		return err
	}
	return call.OK()
}

func (c *client) logIn(call *Call, username, password string) error {
	if user := c.server.users.User(username); user == nil || !user.Accepts(password) {
		c.logDenial(acl.Denial{Reason: acl.DeniedAuth, Object: call.Args[0]}, username)
		return errWrongPass
	}
	c.user, c.authenticated = username, true
	return nil
}

func hello(call *Call) error {
	c, protocol := call.client, call.protocol
	if len(call.Args) > 1 {
		version, ok := ParseInt(call.Args[1])
		if !ok {
			return Errorf("Protocol version is not an integer or out of range")
		}
		if version != int64(resp.RESP2) && version != int64(resp.RESP3) {
			return errNoProto
		}
		protocol = resp.Protocol(version)
	}
	name := c.name
	for options := call.Args[min(len(call.Args), 2):]; len(options) > 0; {
		var err error
		switch option := strings.ToLower(options[0]); {
		case option == "auth" && len(options) >= 3:
			err, options = c.logIn(call, options[1], options[2]), options[3:]
		case option == "setname" && len(options) >= 2:
			name, err, options = options[1], checkName("Client names", options[1]), options[2:]
		default:
			err = Errorf("Syntax error in HELLO option '%s'", options[0])
		}
		if err != nil {
			return err
		}
	}
	if !c.authenticated && !c.server.isOpen() {
		return errHelloAuth
	}
	c.name, c.protocol, call.protocol = name, protocol, protocol

	call.Map(6)
	call.Bulk("server", "redis", "version", topology.SentinelVersion, "proto")
	call.Int(int64(protocol))
	call.Bulk("id")
	call.Int(c.id)
	call.Bulk("mode", "sentinel", "modules")
	call.Array(0)
	return nil
}

func shutdown(call *Call) error {
	given := make(map[string]bool)
	for _, option := range call.Args[1:] {
		option = strings.ToLower(option)
		if !slices.Contains([]string{"nosave", "save", "now", "force", "safe", "failover", "abort"}, option) {
			return ErrSyntax
		}
		given[option] = true
	}
	switch {
	case given["abort"] && len(given) > 1, given["save"] && given["nosave"]:
		return ErrSyntax
	case given["abort"]:
		return Errorf("No shutdown in progress.")
	case given["failover"]:
		return Errorf("SHUTDOWN FAILOVER is only supported in cluster mode.")
	}
	c := call.client
	c.server.opts.Log.Warn("a client asked for SHUTDOWN", "client", c.link.raw.RemoteAddr())
	c.link.flush()
	c.leaving = true
	c.server.opts.Shutdown()
	return nil
}
