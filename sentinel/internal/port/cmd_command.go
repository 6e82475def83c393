package port

import (
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/glob"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port/acl"
)

func commandCommand() *Command {
	const unordered = "nondeterministic_output_order"
	const noKeys = "Always an error: no command of a Sentinel takes a key."
	subcommands := []*Command{
		{Name: "count", Arity: 2, Run: commandCount, Summary: "Count the commands."},
		{Name: "docs", Arity: -2, Run: commandDocs, Tips: unordered, Usage: "[<command> ...]", Summary: "Say what commands do."},
		{Name: "getkeys", Arity: -4, Run: commandGetKeys, Usage: "<command> <arg> ...", Summary: noKeys},
		{Name: "getkeysandflags", Arity: -4, Run: commandGetKeys, Usage: "<command> <arg> ...", Summary: noKeys},
		{Name: "info", Arity: -2, Run: commandInfo, Tips: unordered, Usage: "[<command> ...]", Summary: "Show the arity and flags of commands."},
		{Name: "list", Arity: -2, Run: commandList, Tips: unordered, Usage: "[FILTERBY (ACLCAT|PATTERN|MODULE) <value>]", Summary: "Name the commands and subcommands."},
	}
	for _, sub := range subcommands {
		sub.Flags, sub.Categories = helpFlags, "connection"
	}
	return &Command{
		Name: "command", Arity: -1, Flags: helpFlags, Tips: unordered, Categories: "connection",
		Summary: "Describe the commands.", Run: commandInfo, Subcommands: subcommands,
	}
}

func commandCount(call *Call) error {
	call.Int(int64(len(call.client.server.commands.callable)))
	return nil
}

// namedCommands returns the commands that the arguments name, with nil for an unknown one, or all.
func namedCommands(call *Call) []*Command {
	table := call.client.server.commands
	if len(call.Args) <= 2 {
		return table.sorted()
	}
	var commands []*Command
	for _, name := range call.Args[2:] {
		words := strings.Split(name, "|")
		command := table.lookup(words)
		if command != nil && strings.Count(command.access.Name, "|") != len(words)-1 {
			command = nil
		}
		commands = append(commands, command)
	}
	return commands
}

// maxDescribed keeps a short request from making a huge reply by repeating one name.
const maxDescribed = 1024

func commandInfo(call *Call) error {
	if len(call.Args) > maxDescribed {
		return call.ArityError()
	}
	commands := namedCommands(call)
	call.Array(len(commands))
	for _, command := range commands {
		if command == nil {
			call.null()
		} else {
			describeCommand(call, command)
		}
	}
	return nil
}

func describeCommand(call *Call, command *Command) {
	statuses := func(prefix string, words []string) {
		call.set(len(words))
		for _, word := range words {
			call.Status(prefix + word)
		}
	}
	call.Array(10)
	call.Bulk(command.access.Name)
	call.Int(int64(command.Arity))
	statuses("", strings.Fields(command.Flags))
	for range 3 { // The first key, the last key and the step between keys.
		call.Int(0)
	}
	statuses("@", command.access.Categories)
	call.stringSet(strings.Fields(command.Tips))
	call.set(0) // The key specifications.
	if len(command.Subcommands) == 0 {
		call.set(0)
		return
	}
	call.Array(len(command.Subcommands))
	for _, sub := range command.Subcommands {
		describeCommand(call, sub)
	}
}

func commandDocs(call *Call) error {
	if len(call.Args) > maxDescribed {
		return call.ArityError()
	}
	document(call, slices.DeleteFunc(namedCommands(call), func(command *Command) bool { return command == nil }))
	return nil
}

func document(call *Call, commands []*Command) {
	call.Map(len(commands))
	for _, command := range commands {
		call.Bulk(command.access.Name)
		fields := []string{"summary", command.Summary, "group", command.group()}
		if len(command.Subcommands) == 0 {
			call.StringMap(fields...)
			continue
		}
		call.Map(len(fields)/2 + 1)
		call.Bulk(append(fields, "subcommands")...)
		document(call, command.Subcommands)
	}
}

func (c *Command) group() string {
	switch parent, _, _ := strings.Cut(c.access.Name, "|"); {
	case parent == "sentinel":
		return "sentinel"
	case c.hasFlag("pubsub"):
		return "pubsub"
	case slices.Contains([]string{"auth", "client", "hello", "ping"}, parent):
		return "connection"
	}
	return "server"
}

func commandGetKeys(call *Call) error {
	if call.client.server.commands.lookup(call.Args[2:]) == nil {
		return Errorf("Invalid command specified")
	}
	return Errorf("The command has no key arguments")
}

func commandList(call *Call) error {
	keep := func(*acl.Command) bool { return true }
	if len(call.Args) > 2 {
		if len(call.Args) != 5 || !strings.EqualFold(call.Args[2], "filterby") {
			return ErrSyntax
		}
		switch value := strings.ToLower(call.Args[4]); strings.ToLower(call.Args[3]) {
		case "module":
			keep = func(*acl.Command) bool { return false }
		case "aclcat":
			keep = inCategory(value)
		case "pattern":
			keep = func(command *acl.Command) bool { return glob.Match(value, command.Name) }
		default:
			return ErrSyntax
		}
	}
	call.Strings(call.client.server.commands.names(keep)...)
	return nil
}

func inCategory(category string) func(*acl.Command) bool {
	return func(command *acl.Command) bool { return slices.Contains(command.Categories, category) }
}
