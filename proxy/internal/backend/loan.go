package backend

import (
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// On Redis a client stays logged in when its password is changed. Here it may need a new link, which its
// password no longer opens. It then borrows a newer one of the same user's. That is safe while its identity's
// probe link lives: Redis would have closed that link along with the client, had the user been deleted or its
// connections killed.

// maxRefusedLogins bounds the passwords that one loan tries.
const maxRefusedLogins = 16

// loan is the password that an identity has borrowed.
type loan struct {
	// vouching is the probe link for as long as which it holds.
	vouching    *Link
	credentials upstream.Credentials
	refused     []upstream.Credentials
}

// loginCredentials returns what a new link logs in with.
func (id *Identity) loginCredentials() upstream.Credentials {
	if l := id.loan.vouching; l != nil && l.state == ready {
		return id.loan.credentials
	}
	return id.key.credentials
}

// borrow reports whether a link whose login was refused is worth opening again.
func (id *Identity) borrow(refused upstream.Credentials) bool {
	if id.probes == nil || id.probes.state != ready {
		return false
	}
	if refused != id.loginCredentials() {
		// Another link has found that out first.
		return true
	}
	if id.loan.vouching != id.probes {
		id.loan = loan{}
	}
	for _, other := range id.pool.upstream.OtherLogins(refused.Name()) {
		if other != refused && !slices.Contains(id.loan.refused, other) && len(id.loan.refused) < maxRefusedLogins {
			id.loan = loan{vouching: id.probes, credentials: other, refused: append(id.loan.refused, refused)}
			return true
		}
	}
	return false
}
