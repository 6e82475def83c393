package command

import (
	"slices"
	"strings"
)

// Number is a command's place in a fixed list of names, for counting. No client or server can add to that
// list. Zero stands for all other commands.
type Number uint16

// NumberLimit is above every Number.
const NumberLimit = 384

// newerCommands are counted by name though only the server describes them.
const newerCommands = `hexpire hexpireat hexpiretime hgetdel hgetex hpersist hpexpire hpexpireat hpexpiretime hpttl
	hsetex httl xackdel xdelex delex delifeq msetex`

var numberedNames, numbersByName = func() ([]string, map[string]Number) {
	names := strings.Fields(newerCommands)
	for _, f := range slices.Concat(dataCommands, overrides, moduleOverrides) {
		names = append(names, strings.Fields(f.names)...)
	}
	slices.Sort(names)
	names = slices.Insert(slices.Compact(names), 0, "other")
	numbers := map[string]Number{}
	for i, name := range names {
		numbers[name] = Number(i)
	}
	return names, numbers
}()

// numberOf counts a subcommand that has no number of its own with its container.
func numberOf(name string) Number {
	if number, listed := numbersByName[name]; listed {
		return number
	}
	container, _, _ := strings.Cut(name, "|")
	return numbersByName[container]
}

// String returns the name.
func (n Number) String() string { return numberedNames[n] }
