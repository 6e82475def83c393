package upstream

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/proof"
)

const (
	// maxPermits bounds the users of one master whose writes get beacons.
	maxPermits  = 4096
	permitRetry = 20 * time.Millisecond
)

var errRulesUnread = errors.New("the master's users have yet to be read")

// Permit says which beacons a master lets one user publish. A beacon travels on its writes' link, and
// so has only their user's rights.
type Permit struct {
	Kinds proof.Kinds
	// Vouched is true if the master has said so, and a change of its rules would be noticed. Otherwise
	// Kinds are only those that it has not yet refused.
	Vouched bool
	// Unread is true if the user may not be able to read what it has written.
	Unread bool

	user string
	// rules are the master's, as last read before the permit was given.
	rules     *rules
	withdrawn atomic.Bool
}

// Withdrawn reports whether the permit has ended. The absence of its beacons then proves nothing.
func (p *Permit) Withdrawn() bool { return p.withdrawn.Load() }

// permits are those of one master. They are found without a refusal where the master allows that,
// because each refusal lands in its ACL log.
type permits struct {
	term *Term
	// wanted has a value while some user's permit is nil, and waits to be judged.
	wanted chan struct{}
	// blind is set once the master has refused ACL DRYRUN.
	blind atomic.Bool

	mu     sync.Mutex
	byUser map[string]*Permit
	// generation counts the changes of rules.
	generation uint64
}

// Permit returns nil until the user has been judged, which the first call sets going.
func (t *Term) Permit(user string) *Permit {
	p := &t.permits
	p.mu.Lock()
	defer p.mu.Unlock()
	permit, asked := p.byUser[user]
	if !asked && len(p.byUser) < maxPermits {
		p.byUser[user] = nil
		wait.Wake(p.wanted)
	}
	return permit
}

// BeaconRefused replaces the trail's permit with one that lacks its kind.
func (t *Trail) BeaconRefused() {
	p, old := &t.term.permits, t.Permit
	p.mu.Lock()
	defer p.mu.Unlock()
	if !old.withdrawn.Swap(true) {
		p.byUser[old.user] = &Permit{Kinds: old.Kinds &^ t.Kind, Unread: old.Unread, user: old.user, rules: old.rules}
	}
}

// withdraw has the users judged anew of whom changed is true.
func (p *permits) withdraw(changed func(user string) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.generation++
	maps.DeleteFunc(p.byUser, func(user string, permit *Permit) bool {
		if permit == nil || !changed(user) {
			return false
		}
		permit.withdrawn.Store(true)
		return true
	})
}

// run judges the users who wait for that, until the term ends.
func (p *permits) run() {
	for {
		select {
		case <-p.term.ctx.Done():
			return
		case <-p.wanted:
		}
		for _, user := range p.waiting() {
			if p.judge(user) != nil {
				_ = wait.Sleep(p.term.ctx, permitRetry)
				break
			}
		}
		if len(p.waiting()) > 0 {
			wait.Wake(p.wanted)
		}
	}
}

func (p *permits) waiting() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.DeleteFunc(slices.Collect(maps.Keys(p.byUser)), func(user string) bool { return p.byUser[user] != nil })
}

// judge gives a user who waits a permit, unless the rules change meanwhile.
func (p *permits) judge(user string) error {
	p.mu.Lock()
	generation := p.generation
	p.mu.Unlock()
	known := p.term.upstream.Route().users.byNode[p.term.Master]
	if known == nil {
		// Rules that are first read later would not show a change that came in between.
		return errRulesUnread
	}
	kinds, told, err := p.dryRun(user)
	unread := !p.readsAllItWrites(user, known, told)
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil && generation == p.generation {
		p.byUser[user] = &Permit{Kinds: kinds, Vouched: told && known.byUser != nil, Unread: unread, user: user, rules: known}
	}
	return err
}

// readsAllItWrites gives the benefit of the doubt where the master does not tell.
func (p *permits) readsAllItWrites(user string, known *rules, takesDryRuns bool) bool {
	if own := known.byUser[user]; known.byUser != nil && (own == "" || strings.Contains(own, "%W~") || strings.Contains(own, "(")) {
		return false
	}
	return !takesDryRuns || p.mayRun(user, "GETRANGE", "k", "0", "0") && p.mayRun(user, "PTTL", "k")
}

// mayRun reports whether the master lets a user run a command, on some keys at least.
func (p *permits) mayRun(user string, call ...string) bool {
	answer, _ := p.term.Master.do(append([]string{"ACL", "DRYRUN", user}, p.term.upstream.Route().Renames.Apply(call)...)...)
	return string(answer.Text()) == "OK" || bytes.Contains(answer, []byte("'k' key"))
}

// dryRun asks the master what a user may publish. If it does not tell, all kinds are worth a try.
func (p *permits) dryRun(user string) (kinds proof.Kinds, told bool, err error) {
	u := p.term.upstream
	for kind := proof.Sharded; kind <= proof.Plain && !p.blind.Load(); kind <<= 1 {
		publish := u.Route().Renames.Apply([]string{kind.Publish()})[0]
		answer, err := p.term.Master.do("ACL", "DRYRUN", user, publish, u.channel, "")
		switch {
		case err != nil:
			return 0, false, err
		case answer.HasCode("BUSY"):
			return 0, false, refusedError(answer)
		case answer.HasCode("NOPERM"), bytes.HasPrefix(bytes.ToLower(answer), []byte("-err unknown")):
			p.blind.Store(true)
		case string(answer.Text()) == "OK":
			kinds |= kind
		}
	}
	if p.blind.Load() {
		return proof.AllKinds, false, nil
	}
	return kinds, true, nil
}
