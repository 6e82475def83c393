package tlsconf_test

import (
	"crypto/tls"
	"errors"
	"net"
	"path/filepath"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
)

// handshake connects over loopback, with the client believing that it dialled host.
func handshake(t *testing.T, server *tls.Config, settings config.ClientTLS, host string) error {
	t.Helper()
	client, err := tlsconf.NewClient(&settings)
	if err != nil {
		t.Fatal(err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	accepted := make(chan error, 1)
	go func() {
		conn, err := listener.Accept()
		if err == nil {
			defer conn.Close()
			err = tls.Server(conn, server).Handshake()
		}
		accepted <- err
	}()
	conn, err := tls.Dial("tcp", listener.Addr().String(), client.Config(host+":1"))
	if err == nil {
		defer conn.Close()
	}
	return errors.Join(err, <-accepted)
}

func TestVerification(t *testing.T) {
	ours, other := redistest.NewAuthority(t), redistest.NewAuthority(t)
	node, stranger := ours.Issue(t, "node"), other.Issue(t, "node")
	mutual := config.ServerTLS{CertFile: node.CertFile, KeyFile: node.KeyFile, ClientCAFile: filepath.Dir(ours.CAFile)}
	optional := mutual
	optional.ClientCertOptional = true
	for name, c := range map[string]struct {
		server config.ServerTLS
		client config.ClientTLS
		host   string
		ok     bool
	}{
		"right name":               {*node.Server(), config.ClientTLS{CAFile: ours.CAFile}, "node", true},
		"wrong name":               {*node.Server(), config.ClientTLS{CAFile: ours.CAFile}, "else", false},
		"name given":               {*node.Server(), config.ClientTLS{CAFile: ours.CAFile, ServerName: "node"}, "else", true},
		"any name":                 {*node.Server(), config.ClientTLS{CAFile: ours.CAFile, AnyName: true}, "else", true},
		"any name, wrong signer":   {*stranger.Server(), config.ClientTLS{CAFile: ours.CAFile, AnyName: true}, "node", false},
		"mutual":                   {mutual, *node.Client(), "node", true},
		"mutual, no certificate":   {mutual, config.ClientTLS{CAFile: ours.CAFile}, "node", false},
		"optional, no certificate": {optional, config.ClientTLS{CAFile: ours.CAFile}, "node", true},
	} {
		server, err := tlsconf.NewServer(&c.server)
		if err != nil {
			t.Fatal(err)
		}
		if err := handshake(t, server.Config(), c.client, c.host); (err == nil) != c.ok {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestReload(t *testing.T) {
	authority := redistest.NewAuthority(t)
	server, err := tlsconf.NewServer(authority.Issue(t, "old").Server())
	if err != nil {
		t.Fatal(err)
	}
	listening := server.Config()
	if err := server.Reload(authority.Issue(t, "new").Server()); err != nil {
		t.Fatal(err)
	}
	if server.Reload(&config.ServerTLS{CertFile: "absent", KeyFile: "absent"}) == nil || server.Reload(nil) == nil {
		t.Error("a bad reload was accepted")
	}
	if err := handshake(t, listening, config.ClientTLS{CAFile: authority.CAFile}, "new"); err != nil {
		t.Error(err)
	}
}
