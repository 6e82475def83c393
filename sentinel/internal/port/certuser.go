package port

import (
	"crypto/tls"
	"crypto/x509"

	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port/acl"
)

// logInByCertificate carries out tls-auth-clients-user: the client becomes the first enabled user
// that its certificate names. If there is none, it stays the default user and may still send AUTH.
func (c *client) logInByCertificate(state tls.ConnectionState) {
	s := c.server
	if len(state.VerifiedChains) == 0 {
		return
	}
	names := userNames(state.VerifiedChains[0][0], s.opts.Settings.TLS.UserField)
	if len(names) == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range names {
		if user := s.users.User(name); user != nil && user.Enabled {
			c.user, c.authenticated = name, true
			return
		}
	}
	c.logDenial(acl.Denial{Reason: acl.DeniedCertificate}, names[0])
}

func userNames(certificate *x509.Certificate, field sentinelconf.CertificateField) []string {
	var names []string
	if field == sentinelconf.CommonName && certificate.Subject.CommonName != "" {
		names = append(names, certificate.Subject.CommonName)
	}
	if field == sentinelconf.URIName {
		for _, uri := range certificate.URIs {
			names = append(names, uri.String())
		}
	}
	return names
}
