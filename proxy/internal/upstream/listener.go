package upstream

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/proof"
)

const (
	// checkpointInterval is short beside any failover. A stock leader closes the listener as it promotes
	// the node, and by then a checkpoint must have shown the end of the old master's stream.
	checkpointInterval = 50 * time.Millisecond
	// idleCheckpoint keeps the connection in use while nothing is replicated.
	idleCheckpoint = 5 * time.Second
	// listenerPatience outlasts a replica's slow commands, during which no beacon is lost.
	listenerPatience = 30 * time.Second
	// deafInterval is the pause after a node has refused both subscriptions, if its rules cannot be read.
	deafInterval = time.Hour
)

var (
	errDeaf   = errors.New("the node refused the subscriptions")
	errUntold = errors.New("the node does not say which commands it has")
)

// listeners hear the beacons on every replica. They outlast terms, because the replica that is
// promoted has the most to tell.
type listeners struct {
	upstream *Upstream
	ledger   proof.Ledger

	mu     sync.Mutex
	byAddr map[string]*listener
	// hearing is what each listener that is connected has subscribed to.
	hearing map[*listener]proof.Kinds
}

// follow starts and stops listeners until they match the replicas.
func (ls *listeners) follow(ctx context.Context, replicas []topology.Node, goroutines *sync.WaitGroup) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for addr, l := range ls.byAddr {
		if !slices.ContainsFunc(replicas, l.suits) {
			l.dismiss()
			delete(ls.byAddr, addr)
		}
	}
	for _, replica := range replicas {
		if ls.byAddr[replica.Addr] == nil && !replica.Down {
			l := &listener{all: ls, addr: replica.Addr, takes: proof.Plain, urged: make(chan struct{}, 1)}
			l.wanted, l.dismiss = context.WithCancel(ctx)
			ls.byAddr[replica.Addr] = l
			goroutines.Go(func() { l.run(ctx) })
		}
		if l := ls.byAddr[replica.Addr]; l != nil {
			l.runID = cmp.Or(replica.RunID, l.runID)
		}
	}
	ls.publish()
}

// suits reports whether the listener may go on for a replica. One that waits for a lost host could take
// seconds to notice its return, so another is started then. A replica that is only slow keeps its own.
func (l *listener) suits(replica topology.Node) bool {
	restarted := l.runID != "" && replica.RunID != "" && replica.RunID != l.runID
	return replica.Addr == l.addr && !restarted && (!replica.Down || l.all.hearing[l] != 0)
}

// urge asks for checkpoints at once. It reports false if no listener is connected.
func (ls *listeners) urge() bool {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for l := range ls.hearing {
		wait.Wake(l.urged)
	}
	return len(ls.hearing) > 0
}

func (ls *listeners) setTakes(l *listener, kinds proof.Kinds) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l.takes = kinds
	ls.publish()
}

func (ls *listeners) setHearing(l *listener, kinds proof.Kinds) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.hearing[l] = kinds
	if kinds == 0 {
		delete(ls.hearing, l)
	}
	ls.publish()
}

// publish tells the links which kinds are worth sending. The caller holds mu.
func (ls *listeners) publish() {
	var heard proof.Kinds
	for _, kinds := range ls.hearing {
		heard |= kinds
	}
	for _, l := range ls.byAddr {
		// A replica logs an error, or even stops, when its master sends a command that it lacks.
		heard &= l.takes
	}
	if heard != ls.upstream.Route().Heard {
		ls.upstream.update(func(r *Route) { r.Heard = heard })
	}
}

// listener keeps one subscription on one node.
type listener struct {
	all  *listeners
	addr string
	// runID is the last that the Sentinel has given for the address. It is guarded by all.mu.
	runID string
	// takes are the kinds whose command the node has. Until it has said so, PUBLISH is assumed. It is guarded likewise.
	takes proof.Kinds
	// wanted ends when the node is no longer a replica. One more checkpoint is taken then.
	wanted  context.Context
	dismiss context.CancelFunc
	urged   chan struct{}
}

func (l *listener) run(ctx context.Context) {
	u := l.all.upstream
	for pause := time.Duration(0); wait.Sleep(l.wanted, pause) == nil; {
		err := l.listen(ctx)
		pause = lastRetry
		switch {
		case errors.Is(err, errDeaf):
			u.options.Log.Warn("fewer lost writes can be replayed, because the proxy may not listen on a replica", "address", l.addr,
				"fix", "grant +ssubscribe &"+topology.ChannelPrefix+"* to the proxy's user")
			l.awaitOtherRules()
		case refusalIn(err) != nil:
			pause = loginRetry
		}
	}
}

// awaitOtherRules returns when it is worth asking a node again. Each refusal lands in its ACL log.
func (l *listener) awaitOtherRules() {
	u, since := l.all.upstream, time.Now()
	ownRules := func() string { return u.Route().users.on(l.addr, u.ownCredentials().Name()) }
	for before := ownRules(); wait.Sleep(l.wanted, auditInterval) == nil; {
		if now := ownRules(); now != "" && now != before || now == "" && time.Since(since) > deafInterval {
			return
		}
	}
}

func (l *listener) listen(ctx context.Context) error {
	u := l.all.upstream
	c, err := u.open(ctx, l.addr, minPatience)
	if err != nil {
		return err
	}
	defer c.close()
	// Only in RESP3 may a subscriber ask for INFO.
	if err := c.logInWith(minPatience, u.ownCredentials().Hello(resp.RESP3, topology.LinkName)); err != nil {
		return err
	}
	known, err := publishable(c, u.Route().Renames)
	if err == nil {
		l.all.setTakes(l, known)
	} else if !errors.Is(err, errUntold) {
		return err
	}
	server, err := c.do(listenerPatience, "INFO", "server")
	if err != nil {
		return err
	}
	hears, err := subscribe(c, u.channel)
	if err != nil {
		return err
	}
	ear := ear{conn: c, recorder: l.all.ledger.Record(hears & known), runID: redisconn.Info(server.Text()).Text("run_id")}
	defer func() { ear.recorder.Close(time.Now()) }()
	if err := ear.checkpoint(); err != nil {
		return err
	}
	l.all.setHearing(l, hears)
	defer l.all.setHearing(l, 0)
	for wanted := true; wanted && err == nil; {
		if receipts := l.wantedReceipts(); receipts != nil {
			wanted, err = l.attend(&ear, receipts)
		} else {
			wanted = l.rest(&ear)
			err = ear.checkpoint()
		}
	}
	return err
}

// wantedReceipts returns nil unless clients are waiting for replicas.
func (l *listener) wantedReceipts() *Receipts {
	if term := l.all.upstream.Route().Term; term != nil && term.Receipts.wantedAt.Within(receiptsWanted, time.Now()) {
		return &term.Receipts
	}
	return nil
}

// attend takes the place of rest for as long as the receipts are wanted, and makes the checkpoints meanwhile.
// It reports false after the last.
func (l *listener) attend(e *ear, receipts *Receipts) (wanted bool, err error) {
	receipts.attentive.Add(1)
	defer receipts.attentive.Add(-1)
	for due := time.Now().Add(checkpointInterval); err == nil && l.wantedReceipts() == receipts; {
		if l.wanted.Err() != nil {
			return false, e.checkpoint()
		}
		select {
		case <-l.urged:
			due = time.Time{}
		default:
		}
		if now := time.Now(); now.Before(due) {
			err = e.attend()
		} else {
			due, err = now.Add(checkpointInterval), e.checkpoint()
		}
	}
	if err != nil {
		return true, err
	}
	return true, e.checkpoint()
}

// publishable returns the kinds whose command the node says that it has.
func publishable(c *conn, renames command.Renames) (kinds proof.Kinds, err error) {
	for kind := proof.Sharded; kind <= proof.Plain; kind <<= 1 {
		answer, err := c.do(listenerPatience, "COMMAND", "INFO", renames.Apply([]string{kind.Publish()})[0])
		if err != nil {
			return 0, err
		}
		if answer.HasCode("BUSY") {
			return 0, refusedError(answer)
		}
		if answer.IsError() {
			return 0, errUntold
		}
		if entry, _ := answer.Open().Cut(); entry != nil && !entry.IsNull() {
			kinds |= kind
		}
	}
	return kinds, nil
}

// subscribe returns the kinds that the node has agreed to.
func subscribe(c *conn, channel string) (hears proof.Kinds, err error) {
	for kind := proof.Sharded; kind <= proof.Plain; kind <<= 1 {
		answer, err := c.do(listenerPatience, kind.Subscribe(), channel)
		for err == nil && isMessage(answer) {
			answer, err = c.redis.Receive()
		}
		switch {
		case err != nil:
			return 0, err
		case answer.HasCode("BUSY"):
			return 0, refusedError(answer)
		case !answer.IsError():
			hears |= kind
		}
	}
	if hears == 0 {
		return 0, errDeaf
	}
	return hears, nil
}

// rest waits until a checkpoint is due. It reports false if that is the last.
func (l *listener) rest(e *ear) (wanted bool) {
	// Beacons pile up in the kernel meanwhile, and wake nobody.
	e.conn.setLowWater(muffled)
	defer e.conn.setLowWater(1)
	for {
		select {
		case <-l.wanted.Done():
			return false
		case <-l.urged:
			return true
		case <-time.After(checkpointInterval):
			if !e.upToDate(l.all.upstream.Route().Term) || l.wantedReceipts() != nil {
				return true
			}
		}
	}
}
