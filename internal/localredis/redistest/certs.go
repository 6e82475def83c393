package redistest

import (
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
)

// Authority is a throw-away certificate authority.
type Authority struct{ *localredis.Authority }

// Certificate names the files of one identity.
type Certificate = localredis.Certificate

// NewAuthority returns an authority that lasts as long as the test.
func NewAuthority(t testing.TB) *Authority {
	t.Helper()
	a, err := Group(t).NewAuthority()
	Must(t, err)
	return &Authority{a}
}

// Issue signs a certificate for the given names and addresses, or for loopback if none is given.
func (a *Authority) Issue(t testing.TB, hosts ...string) Certificate {
	t.Helper()
	c, err := a.Authority.Issue(hosts...)
	Must(t, err)
	return c
}
