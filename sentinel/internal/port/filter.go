package port

import (
	"cmp"
	"maps"
	"net"
	"slices"
	"strings"
	"time"
)

// The letters that Valkey takes in the FLAGS and CAPA filters. No client of a Sentinel has a capability.
const (
	knownFlags        = "AbBcdeEiIMNOPrRStTuUx"
	knownCapabilities = "r"
	// databases is Redis's default, which bounds the DB filter. Every client here is in database 0.
	databases = 16
)

// clientFilter is one condition of CLIENT KILL or CLIENT LIST.
type clientFilter func(*client) bool

// matching returns the open connections that pass every filter, oldest first.
func (s *Server) matching(filters ...clientFilter) []*client {
	clients := slices.SortedFunc(maps.Values(s.clients), func(a, b *client) int { return cmp.Compare(a.id, b.id) })
	return slices.DeleteFunc(clients, func(c *client) bool {
		return c.link.isAborted() || slices.ContainsFunc(filters, func(passes clientFilter) bool { return !passes(c) })
	})
}

// selectClients returns the connections that the options of CLIENT KILL or CLIENT LIST describe.
// As in Valkey, a repeated option replaces the earlier one, except that IDs add up.
func selectClients(caller *client, options []string) ([]*client, error) {
	filters := make(map[string]clientFilter)
	ids := map[string]idSet{"id": {}, "not-id": {}}
	for len(options) > 0 {
		if len(options) < 2 {
			return nil, ErrSyntax
		}
		option := strings.ToLower(options[0])
		var err error
		if set, isID := ids[option]; isID {
			options, err = set.takeFrom(options[1:])
			filters[option] = func(c *client) bool { return set[c.id] == (option == "id") }
		} else {
			filters[option], err = parseFilter(caller, option, options[1])
			options = options[2:]
		}
		if err != nil {
			return nil, err
		}
	}
	return caller.server.matching(slices.Collect(maps.Values(filters))...), nil
}

type idSet map[int64]bool

// takeFrom adds the numbers that words start with, and returns the other words.
func (s idSet) takeFrom(words []string) ([]string, error) {
	for i, word := range words {
		id, isNumber := ParseInt(word)
		switch {
		case !isNumber && i == 0:
			return nil, Errorf("Invalid client ID")
		case !isNumber:
			return words[i:], nil
		case id < 1:
			return nil, Errorf("client-id should be greater than 0")
		}
		s[id] = true
	}
	return nil, nil
}

func parseFilter(caller *client, option, value string) (clientFilter, error) {
	switch option {
	case "maxage":
		return ageFilter(option, value, func(c *client) time.Time { return c.created })
	case "idle":
		return ageFilter(option, value, func(c *client) time.Time { return c.lastActive })
	case "skipme":
		skip := strings.ToLower(value)
		if skip != "yes" && skip != "no" {
			return nil, ErrSyntax
		}
		return func(c *client) bool { return c != caller || skip == "no" }, nil
	}
	filter, err := propertyFilter(caller.server, option, value)
	if err != nil || !strings.HasPrefix(option, "not-") {
		return filter, err
	}
	return func(c *client) bool { return !filter(c) }, nil
}

func ageFilter(option, value string, since func(*client) time.Time) (clientFilter, error) {
	seconds, isNumber := ParseInt(value)
	if !isNumber {
		return nil, Errorf("%s is not an integer or out of range", option)
	}
	if seconds < 1 {
		return nil, Errorf("%s should be greater than 0", option)
	}
	return func(c *client) bool { return secondsSince(since(c)) >= seconds }, nil
}

// textProperties are compared with a filter's value as they are.
var textProperties = map[string]func(*client) string{
	"name":     func(c *client) string { return c.name },
	"lib-name": func(c *client) string { return c.libName },
	"lib-ver":  func(c *client) string { return c.libVersion },
	"user":     func(c *client) string { return c.user },
	"addr": func(c *client) string {
		remote, _ := c.link.addresses()
		return remote
	},
	"laddr": func(c *client) string {
		_, local := c.link.addresses()
		return local
	},
	"ip": func(c *client) string {
		remote, _ := c.link.addresses()
		host, _, _ := net.SplitHostPort(remote)
		return host
	},
}

// propertyFilter handles the options that may start with NOT-. It leaves the negation to its caller.
func propertyFilter(s *Server, option, value string) (clientFilter, error) {
	property := strings.TrimPrefix(option, "not-")
	switch property {
	case "type":
		return typeFilter(value)
	case "flags":
		return letterFilter(option, value, knownFlags, (*client).flags)
	case "capa":
		return letterFilter(option, value, knownCapabilities, func(*client) string { return "" })
	case "db":
		return databaseFilter(strings.ToUpper(option), value)
	case "user":
		if s.users.User(value) == nil {
			return nil, Errorf("No such user '%s'", value)
		}
	}
	textOf := textProperties[property]
	if textOf == nil {
		return nil, ErrSyntax
	}
	// An empty value must not select every client that has no name.
	return func(c *client) bool { return value != "" && textOf(c) == value }, nil
}

func typeFilter(name string) (clientFilter, error) {
	switch kind := strings.ToLower(name); kind {
	case "normal", "pubsub":
		return func(c *client) bool { return c.isSubscribed() == (kind == "pubsub") }, nil
	case "master", "primary", "replica", "slave":
		return func(*client) bool { return false }, nil
	}
	return nil, Errorf("Unknown client type '%s'", name)
}

// letterFilter passes the clients that have every one of the wanted letters.
func letterFilter(option, wanted, known string, lettersOf func(*client) string) (clientFilter, error) {
	if strings.Trim(wanted, known) == "" {
		// Each letter once, so that a long value is not read again for every client.
		letters := string(slices.Compact(slices.Sorted(slices.Values([]byte(wanted)))))
		return func(c *client) bool { return strings.Trim(letters, lettersOf(c)) == "" }, nil
	}
	property, negated := strings.CutPrefix(option, "not-")
	which := "provided"
	if negated {
		which = strings.ToUpper(option)
	}
	return nil, Errorf("Unknown %s found in the %s filter: %s", property, which, wanted)
}

func databaseFilter(option, value string) (clientFilter, error) {
	number, isNumber := ParseInt(value)
	if !isNumber {
		return nil, Errorf("%s is not an integer or out of range", option)
	}
	if number < 0 || number >= databases {
		return nil, Errorf("%s number should be between 0 and %d", option, databases-1)
	}
	return func(*client) bool { return number == 0 }, nil
}
