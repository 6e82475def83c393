package command

import (
	"regexp"
	"strings"
)

// What a script will call cannot be known in general. These checks look only at its text, and take
// anything that they do not understand for the worst.

var (
	// luaGlobal finds each use of a name through which a script can reach the node or its state.
	luaGlobal = regexp.MustCompile(`\b(redis|server|math|os|_G|getfenv|setfenv|load|loadstring|collectgarbage|gcinfo)\b`)
	// luaCall matches what follows "redis" in a call whose command is spelt out.
	luaCall = regexp.MustCompile(`^\s*\.\s*p?call\s*\(\s*(?:'([\w.]+)'|"([\w.]+)")\s*[,)]`)
	// luaHelper matches the members of "redis" that do not ask the node.
	luaHelper = regexp.MustCompile(`^\s*\.\s*(error_reply|status_reply|sha1hex|setresp|register_function|log|LOG_[A-Z]+)\b`)
	luaMember = regexp.MustCompile(`^\s*\.\s*(\w+)`)
	luaWait   = regexp.MustCompile(`(?i)\(\s*['"]wait(aof)?['"]`)
)

// ReadsAlikeEverywhere reports whether Lua code, run read-only, surely gives the same on a replica as
// on the master. One that calls HSCAN, TIME or math.random does not.
func (t *Table) ReadsAlikeEverywhere(source string) bool {
	for _, at := range luaGlobal.FindAllStringIndex(source, -1) {
		if !t.harmlessUse(source[at[0]:at[1]], source[at[1]:]) {
			return false
		}
	}
	return true
}

func (t *Table) harmlessUse(global, following string) bool {
	switch global {
	case "redis", "server":
		if call := luaCall.FindStringSubmatch(following); call != nil {
			return t.answersAlike(call[1] + call[2])
		}
		return luaHelper.MatchString(following)
	case "math":
		member := luaMember.FindStringSubmatch(following)
		return member != nil && !strings.HasPrefix(member[1], "random")
	default:
		return false
	}
}

// answersAlike is true of writes too, which every node refuses in a read-only script.
func (t *Table) answersAlike(name string) bool {
	spec := find(t.commands, []byte(name))
	if spec == nil || spec.subcommands != nil {
		return false
	}
	return spec.Access == Write || spec.Access == Read && !spec.Has(Unordered|hasOptions)
}

// CallsWait reports whether Lua code names WAIT or WAITAOF as a command.
func CallsWait(source string) bool { return luaWait.MatchString(source) }

// FlagsNoWrites reports whether a script's first line promises that it changes nothing.
func FlagsNoWrites[T string | []byte](source T) bool {
	const longestLine = 256
	if len(source) < 2 || source[0] != '#' || source[1] != '!' {
		return false
	}
	line, _, _ := strings.Cut(string(source[:min(len(source), longestLine)]), "\n")
	return strings.Contains(line, "no-writes")
}
