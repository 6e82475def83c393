package engine

import "github.com/sentinel-proxy/sentinel-proxy/internal/command"

// A replication stream is not replies, and not even RESP. Where the configuration allows one, the
// client and its link are joined byte for byte, and end together.

func startsReplication(spec *command.Spec) bool {
	return spec.Name == "sync" || spec.Name == "psync" || spec.Name == "replconf"
}

func (c *client) openTunnel(r *request) {
	c.tunnelled = true
	c.forwardInTunnel(r)
}

func (c *client) forwardInTunnel(r *request) {
	if c.private != nil {
		c.private.sendUnanswered(r.raw)
	}
	c.complete(r, nil)
}

// probeTopology spoils a transaction that holds a command which the proxy refuses.
func (c *client) probeTopology(args [][]byte) []byte {
	route := c.service.route
	if route.Settings.AllowTopologyCommands && !startsReplication(route.Commands.Lookup(args)) {
		return nil
	}
	return poison
}
