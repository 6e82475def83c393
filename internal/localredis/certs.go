package localredis

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
)

// Authority is a throw-away certificate authority. Its files end with its group.
type Authority struct {
	CAFile string

	dir         string
	certificate *x509.Certificate
	key         *ecdsa.PrivateKey
}

// Certificate names the files of one identity, which is good for servers and for clients.
type Certificate struct {
	CAFile, CertFile, KeyFile string
}

// NewAuthority returns an authority that no other one's certificates satisfy.
func (g *Group) NewAuthority() (*Authority, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	root := template("throw-away authority")
	root.IsCA, root.BasicConstraintsValid, root.KeyUsage = true, true, x509.KeyUsageCertSign
	// Python refuses certificates that do not name their authority's key.
	root.SubjectKeyId = []byte(rand.Text())
	a := &Authority{dir: g.dir, certificate: root, key: key}
	a.CAFile, err = a.sign(root, key)
	return a, err
}

// Issue signs a certificate for the given names, addresses and URIs, or for loopback if none is given.
// The first is also its common name.
func (a *Authority) Issue(hosts ...string) (Certificate, error) {
	if len(hosts) == 0 {
		hosts = []string{"localhost", "127.0.0.1", "::1"}
	}
	leaf := template(hosts[0])
	leaf.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			leaf.IPAddresses = append(leaf.IPAddresses, ip)
		} else if uri, err := url.Parse(host); err == nil && uri.Host != "" {
			leaf.URIs = append(leaf.URIs, uri)
		} else {
			leaf.DNSNames = append(leaf.DNSNames, host)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return Certificate{}, err
	}
	certFile, signErr := a.sign(leaf, key)
	keyDER, keyErr := x509.MarshalPKCS8PrivateKey(key)
	if err := errors.Join(signErr, keyErr); err != nil {
		return Certificate{}, err
	}
	// HAProxy finds the key by this name.
	c := Certificate{CAFile: a.CAFile, CertFile: certFile, KeyFile: certFile + ".key"}
	return c, writePEM(c.KeyFile, "PRIVATE KEY", keyDER)
}

// sign writes a certificate to a new file.
func (a *Authority) sign(certificate *x509.Certificate, key *ecdsa.PrivateKey) (path string, err error) {
	der, err := x509.CreateCertificate(rand.Reader, certificate, a.certificate, key.Public(), a.key)
	if err != nil {
		return "", err
	}
	path = filepath.Join(a.dir, rand.Text()+".pem")
	return path, writePEM(path, "CERTIFICATE", der)
}

// Server returns the settings of a listener that presents c and asks clients for nothing.
func (c Certificate) Server() *config.ServerTLS {
	return &config.ServerTLS{CertFile: c.CertFile, KeyFile: c.KeyFile}
}

// Client returns the settings of a client that presents c and trusts its authority.
func (c Certificate) Client() *config.ClientTLS {
	return &config.ClientTLS{CAFile: c.CAFile, CertFile: c.CertFile, KeyFile: c.KeyFile}
}

func template(name string) *x509.Certificate {
	return &x509.Certificate{
		Subject:   pkix.Name{CommonName: name},
		NotBefore: time.Now().Add(-time.Hour),
		NotAfter:  time.Now().AddDate(0, 0, 7),
		KeyUsage:  x509.KeyUsageDigitalSignature,
	}
}

func writePEM(path, kind string, der []byte) error {
	return os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600)
}
