package launch

import (
	"fmt"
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
