package upstream

import (
	"fmt"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// DefaultUser is whom Redis takes a client for that names nobody.
const DefaultUser = "default"

// Credentials are what a connection logs in with. The zero value does not log in.
type Credentials struct {
	Given    bool
	User     string
	Password config.Secret
}

// Name returns the user that a connection with these credentials acts as.
func (c Credentials) Name() string {
	if !c.Given {
		return DefaultUser
	}
	return c.User
}

// Explicit returns credentials that name the default user where these name nobody. Redis accepts
// them exactly if it would accept a client that does not log in.
func (c Credentials) Explicit() Credentials {
	c.Given, c.User = true, c.Name()
	return c
}

// Hello returns the command that logs in, picks the protocol and names the link. It needs no ACL
// permission, and sets nothing that a refused login could leave half done.
func (c Credentials) Hello(protocol resp.Protocol, name string) []string {
	args := []string{"HELLO", fmt.Sprint(protocol)}
	if c.Given {
		args = append(args, "AUTH", c.User, string(c.Password))
	}
	return append(args, "SETNAME", name)
}

// Hello returns the command that logs a connection in on behalf of a client. A node may take a new
// TLS connection for the user that the proxy's certificate names. A client that gave no credentials
// must not inherit those rights.
func (n *Node) Hello(client Credentials, protocol resp.Protocol) []string {
	return n.upstream.clientCredentials(client).Hello(protocol, n.LinkName())
}

// LinkName is the client name of the links that carry clients' commands to the node.
func (n *Node) LinkName() string {
	if n.Replica != nil {
		return topology.LinkName
	}
	return topology.MasterLinkName
}

func (u *Upstream) clientCredentials(client Credentials) Credentials {
	if u.options.TLS != nil {
		return client.Explicit()
	}
	return client
}

func (u *Upstream) ownCredentials() Credentials {
	snapshot := u.snapshot()
	credentials := Credentials{Given: snapshot.Password != "", User: snapshot.Username, Password: snapshot.Password}
	if credentials.User == "" {
		credentials.User = DefaultUser
	}
	return credentials
}
