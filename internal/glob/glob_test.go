package glob

import (
	"strings"
	"testing"
)

func TestMatch(t *testing.T) {
	for _, c := range []struct {
		pattern, text string
		want          bool
	}{
		{"", "", true},
		{"", "a", false},
		{"*", "+switch-master", true},
		{"?sdown", "+sdown", true},
		{"?sdown", "sdown", false},
		{"*down", "+odown!", false},
		{"a*b*c", "a/bbxbc", true},
		{"[+]s*", "+slave", true},
		{"[^+]s*", "+slave", false},
		{"m[9-0]", "m5", true},
		{`[\]]`, "]", true},
		{`\*`, "a", false},
		{`a\`, `a\`, true},
		{"[ab", "b", true},
		{strings.Repeat("a*", 200) + "b", strings.Repeat("a", 400), false},
	} {
		if got := Match(c.pattern, c.text); got != c.want {
			t.Errorf("Match(%q, %q) = %v", c.pattern, c.text, got)
		}
	}
}
