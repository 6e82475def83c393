package backend

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// trialPatience is how long a master may take over a trial before it counts as silent.
const trialPatience = time.Second

// LoginOutlook says whether an identity's own credentials would open a new link to the master.
type LoginOutlook uint8

// The outlooks.
const (
	LoginUntried LoginOutlook = iota
	LoginPossible
	LoginRefused
	MasterSilent
)

// loginTrial is a link that only logs in, and what came of it.
type loginTrial struct {
	term    *upstream.Term
	link    *Link
	began   time.Time
	outlook LoginOutlook
}

// TryLogin finds out once for each master. It must be called again while the answer is LoginUntried.
func (id *Identity) TryLogin() LoginOutlook {
	p, t := id.pool, &id.trial
	if t.term != p.route.Term {
		*t = loginTrial{term: p.route.Term, began: p.now()}
	}
	switch {
	case id.loginCredentials() != id.key.credentials:
		return LoginRefused
	case !p.route.Open(p.now()):
		return MasterSilent
	case t.outlook == LoginUntried:
		t.advance(id)
	}
	if t.outlook == LoginUntried && p.now().Sub(t.began) > trialPatience {
		return MasterSilent
	}
	return t.outlook
}

func (t *loginTrial) advance(id *Identity) {
	switch p, l := id.pool, t.link; {
	case l == nil || l.Closed() && l.failure == nil:
		if p.MasterReachable() {
			t.link = p.start(&Link{node: p.route.Term.Master, group: id.BaseGroup(resp.RESP2)}, p.loop.MaxLinks)
		}
	case reply.RefusesLogin(l.failure):
		t.outlook = LoginRefused
	case !l.Opening():
		// Any other refusal, such as that of a master which is full, says nothing against the credentials.
		t.outlook = LoginPossible
		l.Close()
	}
}
