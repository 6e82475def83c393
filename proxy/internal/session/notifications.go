package session

import (
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

var endpointTypes = []string{"none", "internal-ip", "internal-fqdn", "external-ip", "external-fqdn"}

// ParseNotifications reads CLIENT MAINT_NOTIFICATIONS ON|OFF [moving-endpoint-type TYPE]. The type has
// no effect, because the proxy's address does not move.
func ParseNotifications(args [][]byte) (on, valid bool) {
	on, options := command.Is(args[2], "on"), args[3:]
	namesType := len(options) == 2 && command.Is(options[0], "moving-endpoint-type") &&
		slices.ContainsFunc(endpointTypes, func(name string) bool { return command.Is(options[1], name) })
	return on, (on || command.Is(args[2], "off")) && (len(options) == 0 || namesType)
}

// SetNotifications turns maintenance notifications on or off.
func (s *State) SetNotifications(on bool) { s.notifications = on }

// WantsNotifications reports whether the client has asked for them, and can take a push.
func (s *State) WantsNotifications() bool {
	return s.notifications && s.protocol == resp.RESP3 && !s.tunnelled
}
