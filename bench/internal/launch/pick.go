package launch

import (
	"fmt"
	"io"
	"slices"
	"strings"
)

// Names returns the name of each item.
func Names[T fmt.Stringer](items []T) []string {
	names := make([]string, len(items))
	for i, item := range items {
		names[i] = item.String()
	}
	return names
}

// Pick returns the wanted items in the order asked for. kind is what to call an item in an error.
func Pick[T fmt.Stringer](kind string, items []T, wanted []string) ([]T, error) {
	names := Names(items)
	for i, name := range names {
		if slices.Index(names, name) < i {
			return nil, fmt.Errorf("there is already a %s called %q", kind, name)
		}
	}
	var picked []T
	for _, name := range wanted {
		name = strings.TrimSpace(name)
		i := slices.Index(names, name)
		if i < 0 {
			return nil, fmt.Errorf("no %s is called %q; choose from %s", kind, name, strings.Join(names, ", "))
		}
		if !slices.Contains(Names(picked), name) {
			picked = append(picked, items[i])
		}
	}
	if len(picked) == 0 {
		return nil, fmt.Errorf("no %s is chosen", kind)
	}
	return picked, nil
}

// Choose returns the contenders that take part: the wanted ones or else all that are installed, and
// in either case those that the user has added. program names what one needs installed, or is empty.
func Choose[T fmt.Stringer](builtIn, added []T, wanted []string, program func(T) string, progress io.Writer) ([]T, error) {
	absent := func(c T) bool { return program(c) != "" && find(program(c)) == "" }
	if len(wanted) == 0 {
		for _, c := range builtIn {
			if absent(c) {
				fmt.Fprintf(progress, "%s is not installed, and is left out.\n", program(c))
			} else {
				wanted = append(wanted, c.String())
			}
		}
	}
	picked, err := Pick("contender", slices.Concat(builtIn, added), slices.Concat(wanted, Names(added)))
	if i := slices.IndexFunc(picked, absent); i >= 0 {
		return nil, fmt.Errorf("%s is not installed", program(picked[i]))
	}
	return picked, err
}
