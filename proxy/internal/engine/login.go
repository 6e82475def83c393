package engine

import (
	"bytes"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

var (
	reset        = encode("RESET")
	errWrongPass = errorReply("WRONGPASS invalid username-password pair or user is disabled.")
)

// loginLinks ask one node about clients whom it has not yet accepted. They are two because RESET
// can be refused, as on Redis 6.2, and a client without credentials must never find another's login.
type loginLinks struct{ credentialed, anonymous *link }

func (c *client) openLogin(links *loginLinks, node *upstream.Node, r *request) *link {
	if r.op == command.Auth || r.op == command.Hello && parseHello(c.worker.arguments(r.raw)).credentials.Given {
		l := c.service.open(&links.credentialed, node, nil)
		l.credentialed = true
		return l
	}
	return c.service.open(&links.anonymous, node, nil)
}

// sendLogin sends a request on a login link.
func (l *link) sendLogin(r *request, wire []byte) {
	if l.credentialed {
		l.send(r, wire)
		l.ask(reset, nil)
		return
	}
	// The link must be as new, in case a password has been set since. Failing that, it is replaced.
	l.ask(reset, func(reply resp.Value) {
		if reply.IsError() {
			l.tainted = true
			l.unlist()
		}
	})
	l.send(r, wire)
}

// skippedRefusal reports whether the reply to the RESET behind a login has come in its place. From
// 7.2 on, Redis says nothing to wrong credentials while it has earlier replies to write.
func (l *link) skippedRefusal(frame resp.Value) bool {
	return l.credentialed && l.first.client != nil &&
		(bytes.Equal(frame, replyReset) || bytes.HasPrefix(frame, []byte("-ERR unknown command 'RESET'")))
}
