package port

import (
	"maps"
	"slices"
	"strings"
)

// kill closes the client: after its reply if it is the caller, and otherwise at once.
func (c *client) kill(caller *client) {
	if c == caller {
		c.leaving = true
	} else {
		c.link.abort()
	}
}

func clientKill(call *Call) error {
	caller, options := call.client, call.Args[2:]
	oldForm := len(options) == 1
	if oldForm {
		options = []string{"addr", options[0], "skipme", "no"}
	}
	filters := make(map[string]clientFilter)
	for pair := range slices.Chunk(append([]string{"skipme", "yes"}, options...), 2) {
		if len(pair) < 2 {
			return ErrSyntax
		}
		option := strings.ToLower(pair[0])
		var err error
		if filters[option], err = killFilter(caller, option, pair[1]); err != nil {
			return err
		}
	}
	victims := caller.server.matching(slices.Collect(maps.Values(filters))...)
	for _, c := range victims {
		c.kill(caller)
	}
	switch {
	case !oldForm:
		call.Int(int64(len(victims)))
		return nil
	case len(victims) == 0:
		return Errorf("No such client")
	}
	return call.OK()
}

func killFilter(caller *client, option, value string) (clientFilter, error) {
	number, isNumber := ParseInt(value)
	switch option {
	case "id":
		if !isNumber || number < 1 {
			return nil, Errorf("client-id should be greater than 0")
		}
		return func(c *client) bool { return c.id == number }, nil
	case "maxage":
		if !isNumber || number < 1 {
			return nil, Errorf("maxage should be greater than 0")
		}
		return func(c *client) bool { return secondsSince(c.created) >= number }, nil
	case "type":
		return typeFilter(value)
	case "addr", "laddr":
		return func(c *client) bool {
			remote, local := c.link.addresses()
			return option == "addr" && remote == value || option == "laddr" && local == value
		}, nil
	case "user":
		if caller.server.users.User(value) == nil {
			return nil, Errorf("No such user '%s'", value)
		}
		return func(c *client) bool { return c.user == value }, nil
	case "skipme":
		if skip := strings.ToLower(value); skip == "yes" || skip == "no" {
			return func(c *client) bool { return c != caller || skip == "no" }, nil
		}
	}
	return nil, ErrSyntax
}
