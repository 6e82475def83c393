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

// greet makes a login link ready once the node has shown that it takes the connection.
func greet(l *Link) {
	l.Ask(l.Encode("RESET"), func(answer resp.Value) {
		if !reply.TurnsAway(answer) || l.Accepted(answer) {
			l.MarkReady()
		}
	})
}

// sendLogin pairs a command with a RESET. Its reply stands in for a fence, which would need a login.
func sendLogin(l *Link, caller Caller, r Request, wire []byte) {
	send := func() {
		c := l.enqueue(wire)
		c.caller, c.request = caller, r
	}
	if l.credentialed {
		send()
	}
	l.Ask(l.Encode("RESET"), func(answer resp.Value) {
		switch {
		case bytes.Equal(answer, reply.Reset):
		case !refusesReset(answer):
			l.closeWith(Misaligned)
		case !l.credentialed:
			// The link must be as new, in case a password has been set since. So it is replaced.
			l.withdraw()
		}
	})
	if !l.credentialed {
		send()
	}
}

func refusesReset(answer resp.Value) bool {
	return reply.RefusesUser(answer) || answer.HasCode("BUSY") || bytes.HasPrefix(answer, []byte("-ERR unknown command"))
}

// skippedRefusal reports whether the reply to the RESET behind a login has come in the login's place.
// From 7.2 on, Redis says nothing to wrong credentials while it has earlier replies to write.
func skippedRefusal(l *Link, frame resp.Value) bool {
	lacksReset := frame.HasCode("NOAUTH") || bytes.HasPrefix(frame, []byte("-ERR unknown command 'RESET'"))
	return l.Oldest() != nil && (bytes.Equal(frame, reply.Reset) || lacksReset)
}
