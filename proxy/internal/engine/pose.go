package engine

import (
	"bytes"
	"net"
	"strconv"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// Some libraries that ask a Sentinel for a replica check the role of what they reach. At a master's
// replica_listen address the proxy therefore calls itself a replica, of itself.

// roleFor is what HELLO says.
func roleFor(c *client) string {
	if c.peer.expectsReplica {
		return "replica"
	}
	return "master"
}

// poseInRole takes the master's reply to ROLE.
func poseInRole(c *client, role resp.Value) resp.Value {
	fields := role.Elements()
	if !c.peer.expectsReplica || len(fields) < 2 {
		return role
	}
	host, portText, _ := net.SplitHostPort(c.peer.localAddr)
	port, _ := strconv.ParseInt(portText, 10, 64)
	own := resp.AppendBulk(resp.AppendBulk(resp.AppendHeader(nil, resp.Array, 5), "slave"), host)
	return resp.AppendInt(resp.AppendBulk(resp.AppendInt(own, port), "connected"), fields[1].Int())
}

// poseInInfo takes the master's reply to INFO.
func poseInInfo(c *client, info resp.Value) resp.Value {
	if !c.peer.expectsReplica {
		return info
	}
	text := bytes.Replace(info.Text(), []byte("\nrole:master\r"), []byte("\nrole:slave\r\nmaster_link_status:up\r"), 1)
	return c.session.Protocol().AppendVerbatim(nil, string(text))
}
