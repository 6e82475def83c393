package acl

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/glob"
)

// Categories lists every category of Redis 7.0. Most hold no command of a Sentinel.
var Categories = strings.Fields(`keyspace read write set sortedset list hash string bitmap
	hyperloglog geo stream pubsub admin fast slow blocking dangerous connection transaction scripting`)

// IsCategory reports whether any release of Redis or Valkey has the category.
func IsCategory(name string) bool { return slices.Contains(Categories, name) || name == "array" }

// Command is what rules can say about a command.
type Command struct {
	// Name is in lower case, and "parent|sub" for a subcommand.
	Name       string
	Categories []string
	// Like names a command whose rules cover this one too, so that an alias or an extension is no
	// way around rules that were written for a stock Sentinel.
	Like string
	// HasSubcommands is true for a parent.
	HasSubcommands bool
}

// Request is one call to be judged.
type Request struct {
	Command  *Command
	FirstArg string
	Channels []string
	// Patterns is true if Channels holds patterns, which a rule must then name literally.
	Patterns bool
}

// Selector is one set of permissions.
type Selector struct {
	allCommands bool
	// commands holds rules such as "+ping" and "-@admin". The last that matches decides.
	commands []string
	// keys is kept only to be shown and saved: no command of a Sentinel takes a key.
	keys     []keyPattern
	channels []string
	// databases is Valkey's rule on databases, or empty for all. It too is only kept: an ACL file
	// may be shared with nodes, and saving it must not widen a user's rights there.
	databases string
}

type keyPattern struct {
	pattern     string
	read, write bool
}

var allKeys = keyPattern{pattern: "*", read: true, write: true}

func (s Selector) clone() Selector {
	s.commands, s.keys, s.channels = slices.Clone(s.commands), slices.Clone(s.keys), slices.Clone(s.channels)
	return s
}

func (s *Selector) apply(rule string, catalog Catalog) error {
	switch lower := strings.ToLower(rule); {
	case lower == "allkeys" || rule == "~*":
		s.keys = []keyPattern{allKeys}
	case lower == "resetkeys":
		s.keys = nil
	case lower == "allchannels" || rule == "&*":
		s.channels = []string{"*"}
	case lower == "resetchannels":
		s.channels = nil
	case lower == "allcommands" || lower == "+@all":
		s.allCommands, s.commands = true, nil
	case lower == "nocommands" || lower == "-@all":
		s.allCommands, s.commands = false, nil
	case lower == "alldbs":
		// Valkey saves this rule for every user. It is the default, and Redis could not load it.
		s.databases = ""
	case lower == "resetdbs":
		s.databases = lower
	case strings.HasPrefix(lower, "db="):
		return s.setDatabases(lower)
	case rule[0] == '~' || rule[0] == '%':
		return s.addKeys(rule)
	case rule[0] == '&':
		return s.addChannel(rule[1:])
	case rule[0] == '+' || rule[0] == '-':
		return s.addCommandRule(lower, catalog)
	default:
		return errSyntax
	}
	return nil
}

func (s *Selector) setDatabases(rule string) error {
	for word := range strings.SplitSeq(strings.TrimPrefix(rule, "db="), ",") {
		number, err := strconv.ParseInt(word, 10, 64)
		if err != nil {
			return errSyntax
		}
		if number < 0 || number > math.MaxInt32 {
			return errDatabaseRange
		}
	}
	s.databases = rule
	return nil
}

func (s *Selector) addKeys(rule string) error {
	if slices.Contains(s.keys, allKeys) {
		return errAfterAllKeys
	}
	access, pattern, _ := strings.Cut(rule, "~")
	access = strings.ToUpper(access)
	if !slices.Contains([]string{"", "%R", "%W", "%RW", "%WR"}, access) || hasSpace(pattern) {
		return errSyntax
	}
	i := slices.IndexFunc(s.keys, func(key keyPattern) bool { return key.pattern == pattern })
	if i < 0 {
		i, s.keys = len(s.keys), append(s.keys, keyPattern{pattern: pattern})
	}
	s.keys[i].read = s.keys[i].read || access != "%W"
	s.keys[i].write = s.keys[i].write || access != "%R"
	if s.keys[i] == allKeys {
		s.keys = []keyPattern{allKeys}
	}
	return nil
}

func (s *Selector) addChannel(pattern string) error {
	switch {
	case slices.Contains(s.channels, "*"):
		return errAfterAllChannels
	case hasSpace(pattern):
		return errSyntax
	case !slices.Contains(s.channels, pattern):
		s.channels = append(s.channels, pattern)
	}
	return nil
}

func (s *Selector) addCommandRule(rule string, catalog Catalog) error {
	if err := checkCommandRule(rule, catalog); err != nil {
		return err
	}
	target := rule[1:]
	s.commands = slices.DeleteFunc(s.commands, func(old string) bool {
		return old[1:] == target || strings.HasPrefix(old[1:], target+"|")
	})
	s.commands = append(s.commands, rule)
	return nil
}

func checkCommandRule(rule string, catalog Catalog) error {
	target := rule[1:]
	category, isCategory := strings.CutPrefix(target, "@")
	if isCategory && IsCategory(category) || catalog[target] != nil {
		return nil
	}
	// What is left may allow a plain command with one first argument, as in "+info|server".
	bar := strings.LastIndexByte(target, '|')
	if rule[0] == '-' || bar < 0 {
		return errUnknownCommand
	}
	switch name, arg := target[:bar], target[bar+1:]; {
	case catalog[name] == nil:
		return errUnknownCommand
	case strings.Contains(name, "|"):
		return errSubcommandArg
	case arg == "" || hasSpace(arg):
		return errSyntax
	case catalog[name].HasSubcommands:
		return errUnknownCommand
	}
	return nil
}

func (s *Selector) allowsCommand(r Request) bool {
	parent, _, isSubcommand := strings.Cut(r.Command.Name, "|")
	for _, rule := range slices.Backward(s.commands) {
		target := rule[1:]
		category, isCategory := strings.CutPrefix(target, "@")
		if target == r.Command.Name || target == parent || target == r.Command.Like ||
			isCategory && slices.Contains(r.Command.Categories, category) ||
			!isSubcommand && strings.EqualFold(target, parent+"|"+r.FirstArg) {
			return rule[0] == '+'
		}
	}
	return s.allCommands
}

func (s *Selector) allowsChannel(channel string, isPattern bool) bool {
	return slices.ContainsFunc(s.channels, func(allowed string) bool {
		return allowed == "*" || isPattern && allowed == channel || !isPattern && glob.Match(allowed, channel)
	})
}

// Commands returns the rules on commands.
func (s *Selector) Commands() []string {
	if s.allCommands {
		return append([]string{"+@all"}, s.commands...)
	}
	return append([]string{"-@all"}, s.commands...)
}

// Keys returns the rules on keys.
func (s *Selector) Keys() []string {
	var rules []string
	for _, key := range s.keys {
		switch {
		case !key.write:
			rules = append(rules, "%R~"+key.pattern)
		case !key.read:
			rules = append(rules, "%W~"+key.pattern)
		default:
			rules = append(rules, "~"+key.pattern)
		}
	}
	return rules
}

// Channels returns the rules on channels.
func (s *Selector) Channels() []string {
	var rules []string
	for _, channel := range s.channels {
		rules = append(rules, "&"+channel)
	}
	return rules
}

func (s *Selector) rules() []string {
	rules := s.Keys()
	if !slices.Contains(s.channels, "*") {
		rules = append(rules, "resetchannels")
	}
	return slices.Concat(rules, s.Channels(), strings.Fields(s.databases), s.Commands())
}

func hasSpace(text string) bool { return strings.ContainsAny(text, " \t\r\n\v\f\x00") }
