package port

import (
	"crypto/rand"
	"encoding/hex"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port/acl"
)

const errNoACLFile Error = "ERR This Redis instance is not configured to use an ACL file. You may want to specify " +
	"users via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis configuration " +
	"file set) in order to store users in the Redis configuration."

func aclCommand() *Command {
	return &Command{Name: "acl", Arity: -2, Summary: "Manage the users of this port.", Subcommands: []*Command{
		{Name: "cat", Arity: -2, Flags: plainFlags, Run: aclCat, Usage: "[<category>]", Summary: "Name the categories, or the commands in one."},
		{Name: "deluser", Arity: -3, Flags: adminFlags, runLocked: aclDelUser, Usage: "<user> ...", Summary: "Remove users and close their connections."},
		{Name: "dryrun", Arity: -4, Flags: adminFlags, runLocked: aclDryRun, Usage: "<user> <command> [<arg> ...]", Summary: "Say whether a user may make a call."},
		{Name: "genpass", Arity: -2, Flags: plainFlags, Run: aclGenPass, Usage: "[<bits>]", Summary: "Make a random password."},
		{Name: "getuser", Arity: 3, Flags: adminFlags, runLocked: aclGetUser, Usage: "<user>", Summary: "Show one user."},
		{Name: "list", Arity: 2, Flags: adminFlags, runLocked: aclList, Summary: "Show every user as a line of rules."},
		{Name: "load", Arity: 2, Flags: adminFlags, Run: aclLoad, Summary: "Read the ACL file again."},
		{Name: "log", Arity: -2, Flags: adminFlags, runLocked: aclLog, Usage: "[<count> | RESET]", Summary: "Show or clear the latest denials."},
		{Name: "save", Arity: 2, Flags: adminFlags, Run: aclSave, Summary: "Write the ACL file."},
		{Name: "setuser", Arity: -3, Flags: adminFlags, runLocked: aclSetUser, Usage: "<user> [<rule> ...]", Summary: "Create a user, or add rules to one."},
		{Name: "users", Arity: 2, Flags: adminFlags, runLocked: aclUsers, Summary: "Name the users."},
		{Name: "whoami", Arity: 2, Flags: plainFlags, Run: aclWhoAmI, Summary: "Name this connection's user."},
	}}
}

func aclCat(call *Call) error {
	switch {
	case len(call.Args) == 2:
		call.Strings(acl.Categories...)
	case len(call.Args) > 3:
		return call.subcommandError()
	case !acl.IsCategory(strings.ToLower(call.Args[2])):
		return Errorf("Unknown category '%.128s'", call.Args[2])
	default:
		call.Strings(call.client.server.commands.names(inCategory(strings.ToLower(call.Args[2])))...)
	}
	return nil
}

func aclSetUser(call *Call) error {
	s := call.client.server
	if err := s.users.Set(call.Args[2], call.Args[3:]...); err != nil {
		return err
	}
	s.usersChanged(call.client)
	return call.OK()
}

func aclDelUser(call *Call) error {
	s := call.client.server
	deleted, err := s.users.Delete(call.Args[2:]...)
	if err != nil {
		return err
	}
	s.usersChanged(call.client)
	call.Int(int64(deleted))
	return nil
}

func aclDryRun(call *Call) error {
	s, args := call.client.server, call.Args[3:]
	user, command := s.users.User(call.Args[2]), s.commands.lookup(args)
	switch {
	case user == nil:
		return Errorf("User '%s' not found", call.Args[2])
	case command == nil:
		return Errorf("Command '%s' not found", args[0])
	case !command.fits(args):
		return command.arityError()
	}
	switch denial := user.Check(command.request(args)); {
	case denial == nil || command.needsNoAuth():
		return call.OK()
	case denial.Reason == acl.DeniedChannel:
		call.Bulk("This user has no permissions to access the '" + denial.Object + "' channel")
	default:
		call.Bulk("This user has no permissions to run the '" + denial.Object + "' command")
	}
	return nil
}

func aclGenPass(call *Call) error {
	const defaultBits, maxBits = 256, 4096
	bits, ok := int64(defaultBits), true
	if len(call.Args) == 3 {
		bits, ok = ParseInt(call.Args[2])
	}
	switch {
	case len(call.Args) > 3:
		return call.subcommandError()
	case !ok:
		return ErrNotInteger
	case bits <= 0 || bits > maxBits:
		return Errorf("ACL GENPASS argument must be the number of bits for the output password, "+
			"a positive number up to %d", maxBits)
	}
	call.Bulk(randomHex(int(bits+3) / 4))
	return nil
}

func randomHex(digits int) string {
	random := make([]byte, (digits+1)/2)
	rand.Read(random)
	return hex.EncodeToString(random)[:digits]
}

func aclGetUser(call *Call) error {
	user := call.client.server.users.User(call.Args[2])
	if user == nil {
		call.null()
		return nil
	}
	fields := func(s acl.Selector) []string {
		return []string{
			"commands", strings.Join(s.Commands(), " "),
			"keys", strings.Join(s.Keys(), " "),
			"channels", strings.Join(s.Channels(), " "),
		}
	}
	call.Map(6)
	call.Bulk("flags")
	call.stringSet(user.Flags())
	call.Bulk("passwords")
	call.Strings(user.Hashes...)
	call.Bulk(fields(user.Selectors[0])...)
	call.Bulk("selectors")
	call.Array(len(user.Selectors) - 1)
	for _, selector := range user.Selectors[1:] {
		call.StringMap(fields(selector)...)
	}
	return nil
}

func aclList(call *Call) error {
	call.Strings(call.client.server.users.Lines()...)
	return nil
}

func aclUsers(call *Call) error {
	users := call.client.server.users.Users()
	call.Array(len(users))
	for _, user := range users {
		call.Bulk(user.Name)
	}
	return nil
}

func aclWhoAmI(call *Call) error {
	call.Bulk(call.client.user)
	return nil
}

func aclLog(call *Call) error {
	log := &call.client.server.denials
	count := int64(10)
	switch {
	case len(call.Args) > 3:
		return call.subcommandError()
	case len(call.Args) == 3 && strings.EqualFold(call.Args[2], "reset"):
		log.Entries = nil
		return call.OK()
	case len(call.Args) == 3:
		var ok bool
		count, ok = ParseInt(call.Args[2])
		if !ok {
			return ErrNotInteger
		}
	}
	entries := log.Entries[:min(max(count, 0), int64(len(log.Entries)))]
	call.Array(len(entries))
	for _, entry := range entries {
		call.Map(7)
		call.Bulk("count")
		call.Int(int64(entry.Count))
		call.Bulk("reason", string(entry.Reason), "context", "toplevel", "object", entry.Object,
			"username", entry.Username, "age-seconds")
		call.double(float64(time.Since(entry.Time).Milliseconds()) / 1000)
		call.Bulk("client-info", entry.ClientInfo)
	}
	return nil
}

func aclLoad(call *Call) error {
	s := call.client.server
	if s.opts.Settings.ACLFile == "" {
		return errNoACLFile
	}
	s.aclFile.Lock()
	defer s.aclFile.Unlock()
	users, err := s.loadUsers()
	if err != nil {
		return Errorf("%v. The users have not changed", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.password != "" {
		if err := setDefaultPassword(users, s.password); err != nil {
			return err
		}
	}
	s.users = users
	s.usersChanged(call.client)
	return call.OK()
}

func aclSave(call *Call) error {
	s := call.client.server
	path := s.opts.Settings.Resolve(s.opts.Settings.ACLFile)
	if path == "" {
		return errNoACLFile
	}
	s.aclFile.Lock()
	defer s.aclFile.Unlock()
	s.mu.Lock()
	text := strings.Join(s.users.Lines(), "\n") + "\n"
	s.mu.Unlock()
	if err := sentinelconf.WriteAtomically(path, text); err != nil {
		s.opts.Log.Warn("cannot save the ACL file", "path", path, "error", err)
		return Errorf("There was an error trying to save the ACLs. Please check the server logs for more information")
	}
	return call.OK()
}
