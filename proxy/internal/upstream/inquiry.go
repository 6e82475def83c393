package upstream

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/clientlist"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/proof"
)

const (
	// hearingPatience bounds the wait for a listener to reach the end of the history in question.
	hearingPatience = time.Second
	inquiryPause    = 2 * time.Millisecond
)

// findings are the evidence on a trail. They hold for one master only: another may have more.
type findings struct {
	term     *Term
	evidence proof.Evidence
}

// Judge says whether the term's master has a write that was lost or never confirmed. If that has yet
// to be found out, it reports false, and Notify is called when it is worth asking again.
func (t *Term) Judge(s Sending, mayHide bool) (finding proof.Finding, judged bool) {
	if found := s.Trail.findings.Load(); found != nil && found.term == t {
		return found.evidence.Judge(s.asWrite(mayHide)), true
	}
	t.upstream.inquirer.add(s.Trail)
	return proof.Unknown, false
}

// inquirer gathers the evidence on trails whose links have ended.
type inquirer struct {
	upstream *Upstream
	asked    chan struct{}

	mu sync.Mutex
	// open is emptied by each round. Clients who still wait ask again at their loop's next tick.
	open map[*Trail]struct{}
}

func (q *inquirer) add(trail *Trail) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.open[trail] = struct{}{}
	wait.Wake(q.asked)
}

func (q *inquirer) take() []*Trail {
	q.mu.Lock()
	defer q.mu.Unlock()
	defer clear(q.open)
	return slices.Collect(maps.Keys(q.open))
}

func (q *inquirer) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-q.asked:
		}
		term := q.upstream.Route().Term
		var dropped, inherited, kept []*Trail
		alive, closesLinks := map[*Term]bool{}, sync.OnceValue(term.closesLinks)
		for _, trail := range q.take() {
			switch found := trail.findings.Load(); {
			case found != nil && found.term == term:
			case trail.term == term:
				dropped = append(dropped, trail)
			case (trail.MayBeKept || !closesLinks()) && trail.term.mayLive(ctx, alive):
				// The former master could be promoted again. A write that it ran after its demotion would outlast
				// a partial resync, and one on a link that nobody may close could yet arrive.
				kept = append(kept, trail)
			default:
				inherited = append(inherited, trail)
			}
		}
		q.conclude(term, inherited, proof.Evidence{Ends: term.inherited}, 0)
		q.conclude(term, kept, proof.Evidence{}, 0)
		q.afterDrop(term, dropped)
	}
}

// closesLinks reports whether the master lets the proxy's user kill clients. The other nodes are taken to be alike.
func (t *Term) closesLinks() bool {
	answer, err := t.Master.do("CLIENT", "KILL", "ID", clientlist.Nobody)
	return err == nil && !answer.IsError()
}

// mayLive reports false if a former master's port refuses. Each term is examined once, into known.
func (t *Term) mayLive(ctx context.Context, known map[*Term]bool) bool {
	if _, examined := known[t]; !examined {
		socket, err := t.upstream.connect(ctx, t.Master.Addr, QuietTime)
		if err == nil {
			_ = socket.Close()
		}
		known[t] = !errors.Is(err, syscall.ECONNREFUSED)
	}
	return known[t]
}

// afterDrop is for links to a master that may stay. If it does not answer, the next one is asked.
func (q *inquirer) afterDrop(term *Term, trails []*Trail) {
	if len(trails) == 0 || !q.upstream.Route().Open(time.Now()) {
		return
	}
	// What the master has yet to read from such a link, it would still execute.
	var dead, mayLive []*Trail
	for _, trail := range trails {
		switch answer, err := term.Master.do("CLIENT", "KILL", "ID", strconv.FormatInt(trail.link, 10)); {
		case err != nil || answer.HasCode("BUSY"):
			return
		case answer.IsError():
			mayLive = append(mayLive, trail)
		default:
			dead = append(dead, trail)
		}
	}
	info, err := term.Master.replication()
	if err != nil {
		return
	}
	stats, err := term.Master.do("INFO", "commandstats")
	if err != nil {
		return
	}
	q.conclude(term, mayLive, proof.Evidence{}, 0)
	ends := map[string]int64{info.Text("master_replid"): info.Int("master_repl_offset")}
	q.conclude(term, dead, proof.Evidence{Ends: ends, SameMaster: true}, neverRefused(stats.Text()))
}

// neverRefused returns the kinds of beacon of which the statistics count calls, and no refusal.
func neverRefused(commandStats redisconn.Info) (kinds proof.Kinds) {
	for kind := proof.Sharded; kind <= proof.Plain; kind <<= 1 {
		if strings.Contains(commandStats.Text("cmdstat_"+strings.ToLower(kind.Publish())), ",rejected_calls=0,") {
			kinds |= kind
		}
	}
	return kinds
}

// conclude adds what the listeners have heard of each trail to what is known of the master.
func (q *inquirer) conclude(term *Term, trails []*Trail, common proof.Evidence, unrefused proof.Kinds) {
	if len(trails) == 0 {
		return
	}
	deadline, permitted := time.Now().Add(hearingPatience), map[*Permit]proof.Kinds{}
	for _, trail := range trails {
		evidence := common
		if trail.Kind != 0 {
			evidence.Views = q.awaitViews(term, trail, &common, deadline)
			evidence.NoneRefused = unrefused&trail.Kind != 0 && !trail.Permit.Withdrawn()
			if _, asked := permitted[trail.Permit]; !asked {
				permitted[trail.Permit] = term.stillPermits(trail.Permit, common.SameMaster)
			}
			if trail.Assured && !trail.Gapped() && !trail.Permit.Withdrawn() && permitted[trail.Permit]&trail.Kind != 0 {
				evidence.Heeded = trail.term.calm()
			}
		}
		trail.findings.Store(&findings{term, evidence})
	}
	q.upstream.options.Notify()
}

// awaitViews waits until a listener has heard all that the master has of the trail's history.
func (q *inquirer) awaitViews(term *Term, trail *Trail, known *proof.Evidence, deadline time.Time) []proof.View {
	all, history := &q.upstream.listeners, trail.term.lastReading.Load().position.History
	end, inherited := known.Ends[history]
	complete := func(v proof.View) bool {
		return v.History == history && (v.UpTo == end || known.SameMaster && v.UpTo > end)
	}
	for {
		listening := all.urge()
		views := all.ledger.Views(trail.ID)
		if !inherited || slices.ContainsFunc(views, complete) || !listening || time.Now().After(deadline) || wait.Sleep(term.ctx, inquiryPause) != nil {
			return views
		}
	}
}

// stillPermits guards against a change of rules so recent that no audit saw it. A former master cannot be
// asked, but rules are usually changed on all nodes alike.
func (t *Term) stillPermits(old *Permit, sameMaster bool) proof.Kinds {
	kinds, told, err := t.permits.dryRun(old.user)
	if err != nil || !told && (sameMaster || !t.hasRulesOf(old)) {
		return 0
	}
	return kinds
}

// hasRulesOf reports false if the master's rules for a user may differ from those behind a permit.
func (t *Term) hasRulesOf(old *Permit) bool {
	if old.rules.byUser == nil {
		return true
	}
	list, err := t.Master.do("ACL", "LIST")
	return err == nil && parseRules(list)[old.user] == old.rules.byUser[old.user]
}

// calm returns the period in which the master cannot have said BUSY, and its rules were being watched.
func (t *Term) calm() proof.Period {
	last, master := t.lastReading.Load(), t.profile.Load()
	if t.saidBusy.Load() && !master.tellsSettings() {
		return proof.Period{}
	}
	return proof.Period{From: last.calmSince, Until: last.began.Add(master.longestCalmGap())}
}
