package command

import (
	"maps"
	"strings"
)

// Renames maps a command's name, in capitals, to the name that the nodes know it by.
type Renames map[string]string

// Apply returns a call, given with its name first, as the nodes must be sent it.
func (r Renames) Apply(args []string) []string {
	if len(r) == 0 {
		return args
	}
	renamed, ok := r[strings.ToUpper(args[0])]
	if !ok {
		return args
	}
	return append([]string{renamed}, args[1:]...)
}

// Renamed returns a table that knows the commands by their new names only. The server cannot be
// asked for those: COMMAND lists a renamed command under its old name.
func (t *Table) Renamed(renames Renames) *Table {
	if len(renames) == 0 {
		return t
	}
	renamed := &Table{commands: maps.Clone(t.commands), FieldExpiry: t.FieldExpiry}
	for name := range renames {
		delete(renamed.commands, strings.ToLower(name))
	}
	for name, alias := range renames {
		if spec := t.commands[strings.ToLower(name)]; spec != nil && alias != "" {
			renamed.commands[strings.ToLower(alias)] = spec
		}
	}
	for name, spec := range renamed.commands {
		renamed.short.add(name, spec)
	}
	return renamed
}
