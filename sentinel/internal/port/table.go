package port

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port/acl"
)

// Command is a command or subcommand of the port. A Server takes it over.
type Command struct {
	// Name is in lower case.
	Name string
	// Arity counts the names too. A negative one is a minimum.
	Arity int
	// Flags and Tips hold the words that COMMAND shows. The flags decide the ACL categories.
	Flags, Tips string
	// Categories holds the ACL categories that the flags do not imply.
	Categories string
	// Like names a sibling whose ACL rules cover this subcommand too.
	Like string
	// Usage shows the arguments in HELP.
	Usage   string
	Summary string
	// Subcommands gain a HELP by themselves.
	Subcommands []*Command

	// Run appends the reply to the call, or returns an error to be sent in its place. It may block.
	Run func(*Call) error
	// RunBatch takes the place of Run for a command whose pipelined calls are cheaper together.
	// It returns one result for each call.
	RunBatch func([]*Call) []error

	// runLocked takes the place of Run for a command that works on what Server.mu guards.
	runLocked       func(*Call) error
	whileSubscribed bool
	access          acl.Command
}

const helpFlags = "loading stale"

func (c *Command) hasFlag(flag string) bool { return slices.Contains(strings.Fields(c.Flags), flag) }

func (c *Command) needsNoAuth() bool { return strings.Contains(c.Flags, "no_auth") }

func (c *Command) arityError() error {
	return Errorf("wrong number of arguments for '%s' command", c.access.Name)
}

func (c *Command) fits(args []string) bool {
	return len(args) == c.Arity || c.Arity < 0 && len(args) >= -c.Arity
}

func (c *Command) request(args []string) acl.Request {
	request := acl.Request{Command: &c.access}
	if len(args) > 1 {
		request.FirstArg = args[1]
	}
	switch c.access.Name {
	case "publish":
		request.Channels = args[1:2]
	case "subscribe", "psubscribe":
		request.Channels, request.Patterns = args[1:], c.Name == "psubscribe"
	}
	return request
}

// aclCategories derives the categories as Redis does, and lists them in its order.
func (c *Command) aclCategories() []string {
	member := map[string]bool{
		"admin": c.hasFlag("admin"), "dangerous": c.hasFlag("admin"), "pubsub": c.hasFlag("pubsub"),
		"fast": c.hasFlag("fast"), "slow": !c.hasFlag("fast"),
	}
	for category := range strings.FieldsSeq(c.Categories) {
		member[category] = true
	}
	return slices.DeleteFunc(slices.Clone(acl.Categories), func(category string) bool { return !member[category] })
}

func (c *Command) helpCommand() *Command {
	help := &Command{Name: "help", Arity: 2, Flags: helpFlags, Summary: "Show this list."}
	if len(c.Subcommands) > 0 {
		help.Categories = c.Subcommands[0].Categories
	}
	help.Run = func(call *Call) error {
		call.Array(1 + 2*len(c.Subcommands))
		call.Status(strings.ToUpper(c.Name) + " <subcommand> [<arg> [value] [opt] ...]. Subcommands are:")
		for _, sub := range c.Subcommands {
			call.Status(strings.TrimSpace(strings.ToUpper(sub.Name) + " " + sub.Usage))
			call.Status("    " + sub.Summary)
		}
		return nil
	}
	return help
}

type commandTable struct {
	// callable holds the commands by the names that clients use, which rename-command changes.
	callable map[string]*Command
	catalog  acl.Catalog
}

func newCommandTable(commands []*Command, renamed map[string]string) (commandTable, error) {
	t := commandTable{callable: make(map[string]*Command), catalog: make(acl.Catalog)}
	for _, command := range commands {
		command.access = acl.Command{
			Name: command.Name, Categories: command.aclCategories(), HasSubcommands: len(command.Subcommands) > 0,
		}
		t.catalog[command.Name] = &command.access
		if command.access.HasSubcommands {
			command.Subcommands = append(command.Subcommands, command.helpCommand())
		}
		for _, sub := range command.Subcommands {
			sub.access = acl.Command{Name: command.Name + "|" + sub.Name, Categories: sub.aclCategories()}
			if sub.Like != "" {
				sub.access.Like = command.Name + "|" + sub.Like
			}
			t.catalog[sub.access.Name] = &sub.access
		}

		name, isRenamed := renamed[command.Name]
		if !isRenamed {
			name = command.Name
		}
		if t.callable[name] != nil {
			return t, fmt.Errorf("rename-command gives %s and %s the same name", t.callable[name].Name, command.Name)
		}
		if name != "" {
			t.callable[name] = command
		}
	}
	for name := range renamed {
		if t.catalog[name] == nil || strings.Contains(name, "|") {
			return t, fmt.Errorf("rename-command: a Sentinel has no command %q", name)
		}
	}
	return t, nil
}

// lookup returns the command or subcommand that args start with, or nil.
func (t commandTable) lookup(args []string) *Command {
	command := t.callable[strings.ToLower(args[0])]
	if command == nil || len(command.Subcommands) == 0 || len(args) == 1 {
		return command
	}
	for _, sub := range command.Subcommands {
		if strings.EqualFold(sub.Name, args[1]) {
			return sub
		}
	}
	return nil
}

// find is lookup with Redis's errors. For a wrong number of arguments it returns the command too.
func (t commandTable) find(args []string) (*Command, error) {
	const quoted = 128
	switch command := t.lookup(args); {
	case command != nil && command.fits(args):
		return command, nil
	case command != nil:
		return command, command.arityError()
	case t.callable[strings.ToLower(args[0])] != nil:
		return nil, Errorf("unknown subcommand '%.128s'. Try %s HELP.", args[1], strings.ToUpper(args[0]))
	}
	var start strings.Builder
	for _, arg := range args[1:] {
		if start.Len() >= quoted {
			break
		}
		fmt.Fprintf(&start, "'%s' ", arg[:min(len(arg), quoted-start.Len())])
	}
	return nil, Errorf("unknown command '%.128s', with args beginning with: %s", args[0], start.String())
}

// sorted returns the commands without their subcommands.
func (t commandTable) sorted() []*Command {
	return slices.SortedFunc(maps.Values(t.callable), func(a, b *Command) int { return strings.Compare(a.Name, b.Name) })
}

// names returns the names of the commands and subcommands that keep accepts.
func (t commandTable) names(keep func(*acl.Command) bool) []string {
	var names []string
	for _, parent := range t.sorted() {
		for _, command := range append([]*Command{parent}, parent.Subcommands...) {
			if keep(&command.access) {
				names = append(names, command.access.Name)
			}
		}
	}
	return names
}
