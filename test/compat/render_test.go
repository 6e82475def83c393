package compat

import (
	"fmt"
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// varying names the fields whose values depend on the moment or on the connection. Only their
// types are compared.
var varying = strings.Fields(`link-pending-commands last-ping-sent last-ok-ping-reply last-ping-reply
	s-down-time o-down-time info-refresh role-reported-time slave-repl-offset last-hello-message
	id age-seconds client-info pid run-time run-delay`)

// comparison says how much of a reply must agree.
type comparison byte

const (
	exact comparison = '='
	// unordered sorts every list that is not a list of fields.
	unordered comparison = '~'
	// shapeOnly compares types and lengths of lists.
	shapeOnly comparison = '?'
)

func render(v resp.Value) string { return exact.render(v) }

// render shows a reply on one line, with the type of every part.
func (c comparison) render(v resp.Value) string {
	if v.IsNull() {
		return strings.TrimSpace(string(v))
	}
	if v.Open() == nil {
		if c == shapeOnly {
			return string(v.Kind())
		}
		return fmt.Sprintf("%c%q", v.Kind(), v.Text())
	}
	elements := v.Elements()
	parts := make([]string, len(elements))
	for i, element := range elements {
		parts[i] = c.render(element)
		if i%2 == 1 && slices.Contains(varying, string(elements[i-1].Text())) {
			parts[i] = shapeOnly.render(element)
		}
	}
	if c == unordered && isHomogeneous(elements) && v.Field("name") == nil {
		slices.Sort(parts)
	}
	return fmt.Sprintf("%c[%s]", v.Kind(), strings.Join(parts, " "))
}

func isHomogeneous(elements []resp.Value) bool {
	return !slices.ContainsFunc(elements, func(v resp.Value) bool { return v.Kind() != elements[0].Kind() })
}
