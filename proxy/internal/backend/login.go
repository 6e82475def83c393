package backend

import (
	"bytes"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// loginLinks ask one node about clients whom it has not yet accepted. RESET undoes each login. They
// are two because RESET can be refused, as on Redis 6.2, and a client without credentials must
// never find another's login.
type loginLinks struct{ credentialed, anonymous *Link }

// LoginLink returns the link on which a node judges a command with credentials, or one without.
func (p *Pool) LoginLink(node *upstream.Node, credentialed bool) *Link {
	links := &p.masterLogin
	if node.Replica != nil {
		links = &p.replicaLogin
	}
	if !credentialed {
		return p.open(&links.anonymous, node, nil)
	}
	l := p.open(&links.credentialed, node, nil)
	l.credentialed = true
	return l
}

func (l *Link) sendLogin(c call, wire []byte) {
	if l.credentialed {
		l.enqueue(c, wire)
		l.Ask(l.Encode("RESET"), nil)
		return
	}
	// The link must be as new, in case a password has been set since. Failing that, it is replaced.
	l.Ask(l.Encode("RESET"), func(answer resp.Value) {
		if answer.IsError() {
			l.tainted = true
			l.unlist()
		}
	})
	l.enqueue(c, wire)
}

// skippedRefusal reports whether the reply to the RESET behind a login has come in the login's place.
// From 7.2 on, Redis says nothing to wrong credentials while it has earlier replies to write.
func (l *Link) skippedRefusal(frame resp.Value) bool {
	return l.credentialed && l.Oldest() != nil &&
		(bytes.Equal(frame, reply.Reset) || bytes.HasPrefix(frame, []byte("-ERR unknown command 'RESET'")))
}
