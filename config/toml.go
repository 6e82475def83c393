package config

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/BurntSushi/toml"
	"github.com/agnivade/levenshtein"
)

// table is a decoded TOML table.
type table = map[string]any

// setter stores one decoded value.
type setter func(value any) error

// keys maps each key of a table to its setter.
type keys map[string]setter

func (b *builder) readTOML(text string) error {
	text = tidy(text)
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) {
			return fmt.Errorf("%s:%d: not UTF-8; save the file as UTF-8", b.origin, i+1)
		}
	}
	var top table
	if _, err := toml.Decode(text, &top); err != nil {
		return b.syntaxError(text, err)
	}
	b.apply("", b.topKeys(), top)
	return nil
}

var tidyToken = regexp.MustCompile(`(?s:""".*?"""|'''.*?''')|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*` +
	`|(?i:\b(?:true|false)\b)|[\p{Zs}\x{200b}\x{feff}]`)

// tidy repairs what editors often put into a file and TOML forbids: comments that are not UTF-8,
// True and FALSE, and the no-break spaces of text copied from a web page. Strings stay as they are.
func tidy(text string) string {
	return tidyToken.ReplaceAllStringFunc(text, func(token string) string {
		switch token[0] {
		case '"', '\'':
			return token
		case 't', 'T', 'f', 'F':
			return strings.ToLower(token)
		default:
			return " "
		}
	})
}

var mayHoldSecret = regexp.MustCompile(`(?i)pass|@`)

func (b *builder) syntaxError(text string, err error) error {
	parseErr, ok := errors.AsType[toml.ParseError](err)
	if !ok {
		return fmt.Errorf("%s: %w", b.origin, err)
	}
	lines := strings.Split(text, "\n")
	line := lines[min(max(parseErr.Position.Line, 1), len(lines))-1]
	message := parseErr.Message
	if mayHoldSecret.MatchString(line + parseErr.LastKey) {
		message = "not valid TOML"
	}
	_, value, isAssignment := strings.Cut(line, "=")
	switch {
	case strings.ContainsAny(line, "“”‘’„"):
		message += `; use straight quotes (")`
	case strings.Contains(value, `\`):
		message += "; put text with a backslash in single quotes"
	case isAssignment && !strings.ContainsAny(value, `"'`):
		message += "; put any value but a number, true or false in quotes"
	}
	if parseErr.LastKey != "" {
		message = parseErr.LastKey + ": " + message
	}
	return fmt.Errorf("%s:%d: %s", b.origin, parseErr.Position.Line, message)
}

// apply stores the values of a table, whose keys appear in messages behind prefix.
func (b *builder) apply(prefix string, known keys, values table) {
	for _, key := range slices.Sorted(maps.Keys(values)) {
		set, ok := known[key]
		if !ok {
			b.fault(prefix+printable(key), b.unknownKey(key, known))
			continue
		}
		for _, suffix := range []string{"_file", "_env"} {
			if other := strings.TrimSuffix(key, "_env") + suffix; other != key && values[other] != nil {
				b.fault(prefix+key, fmt.Errorf("is also given by %s; keep one", other))
			}
		}
		b.fault(prefix+key, set(values[key]))
	}
}

// section returns the setter of a nested table. known runs only if the table is present.
func (b *builder) section(name string, known func() keys) setter {
	return func(value any) error {
		values, ok := value.(table)
		if !ok {
			return fmt.Errorf("must be a table; write [%s] above its keys", name)
		}
		b.apply(name+".", known(), values)
		return nil
	}
}

func (b *builder) addMasters(value any) error {
	var tables []table
	switch value := value.(type) {
	case []table:
		tables = value
	case table:
		tables = []table{value}
	case []any:
		for _, element := range value {
			if err := b.addMasters(element); err != nil {
				return err
			}
		}
	default:
		return errors.New("must be a table; write [[master]] above its keys")
	}
	for _, values := range tables {
		m := DefaultMaster(defaultMasterName, "")
		// The name comes first, so that messages about the other keys can use it.
		_ = text(&m.Name)(values["name"])
		b.apply(m.label(), b.masterKeys(&m), values)
		b.cfg.Masters = append(b.cfg.Masters, m)
	}
	return nil
}

func (b *builder) unknownKey(key string, known keys) error {
	// A key that is right but under the wrong heading is likelier than a misspelling.
	var homes []string
	for heading, others := range allKeys() {
		if others[key] != nil {
			homes = append(homes, heading)
		}
	}
	if len(homes) > 0 {
		slices.Sort(homes)
		return fmt.Errorf("unknown key here; it belongs under %s", strings.Join(homes, " or "))
	}
	names := slices.Sorted(maps.Keys(known))
	if name, ok := nearest(strings.ReplaceAll(strings.ToLower(key), "-", "_"), names); ok {
		return fmt.Errorf("unknown key; did you mean %q?", name)
	}
	return fmt.Errorf("unknown key; the keys here are %s", strings.Join(names, ", "))
}

// nearest finds the name that word misspells, or else the longest that it extends or shortens.
func nearest(word string, names []string) (string, bool) {
	best, bestDistance := "", len(word)/3+2
	for _, name := range names {
		if distance := levenshtein.ComputeDistance(word, name); distance < bestDistance {
			best, bestDistance = name, distance
		}
	}
	if best != "" {
		return best, true
	}
	for _, name := range names {
		if (strings.HasPrefix(word, name) || strings.HasPrefix(name, word)) && len(name) > len(best) {
			best = name
		}
	}
	return best, best != ""
}

func printable(key string) string {
	if quoted := fmt.Sprintf("%+q", key); key == "" || quoted != `"`+key+`"` {
		return quoted
	}
	return key
}
