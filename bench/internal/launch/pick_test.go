package launch

import (
	"fmt"
	"strings"
	"testing"
)

type program string

func (p program) String() string { return string(p) }

func TestChoose(t *testing.T) {
	builtIn, added := []program{"sh", "no-such-program", "env"}, []program{"true"}
	for wanted, want := range map[string]string{
		"":                "no-such-program is not installed, and is left out.\n[sh env true] <nil>",
		"env":             "[env true] <nil>",
		"true sh":         "[true sh] <nil>",
		"no-such-program": "[] no-such-program is not installed",
	} {
		var got strings.Builder
		picked, err := Choose(builtIn, added, strings.Fields(wanted), program.String, &got)
		fmt.Fprint(&got, picked, err)
		if got.String() != want {
			t.Errorf("%q gave %q, want %q", wanted, &got, want)
		}
	}
}
