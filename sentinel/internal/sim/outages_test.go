package sim

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

// These runs are slower and graver than the random faults: replicas fall behind for long, keys vanish, and nodes
// never return. The measure is what stock Sentinel's rules would have kept.

// usualLag is the number of writes by which two replicas that are fed may differ.
const usualLag = 1

// outage is one such run.
type outage struct {
	*world
	group  *group
	master *node
}

func runOutage(seed uint64, logf func(string, ...any)) error {
	r := rand.New(rand.NewPCG(seed, 2))
	l := usualLayout()
	l.replicas, l.fixedConfig, l.settings.FailoverTimeout = pick(r, 1, 2, 2, 3), r.IntN(2) == 0, 5*time.Second
	l.voters = pick(r, 1, 1, 3)
	o := &outage{world: newWorld(seed, l, logf)}
	o.group = o.groups[0]
	for _, n := range o.group.nodes {
		n.appendOnly = o.chance(0.5)
	}
	o.trace("%+v", l)
	if err := o.await(recoveryBound, o.introduced); err != nil {
		return err
	}
	if err := o.makeHistory(); err != nil {
		return fmt.Errorf("before the outage: %w", err)
	}
	o.leaveReplicasBehind()
	// No full sync ends in time to decide anything.
	for _, n := range o.group.nodes {
		n.syncDelay = time.Hour
	}
	if o.chance(0.3) {
		return o.restartMasterWhole()
	}
	return o.loseMaster()
}

// makeHistory may replace the master, so that the nodes' first roles are out of date. One replica may miss all
// that, and the voters may forget it.
func (o *outage) makeHistory() error {
	o.run(2 * time.Second)
	if last := o.group.nodes[o.world.replicas]; o.world.replicas > 1 && o.chance(0.3) {
		o.trace("%s is shut out", last.ip)
		last.shutOut = true
		last.unlink()
		o.run(15 * time.Second)
	}
	for range pick(o.rand, 0, 0, 1, 1, 2) {
		o.master = o.sentinels[0].target(o.group)
		o.master.kill()
		o.run(3 * time.Second)
		o.master.restart(o.master.ownFiles())
		o.run(8 * time.Second)
		o.mayRestartVoters()
		if err := o.await(recoveryBound, func() error { return o.agreed(o.group, o.sentinels) }); err != nil {
			return err
		}
	}
	o.master = o.sentinels[0].target(o.group)
	o.run(2 * time.Second)
	return nil
}

func (o *outage) mayRestartVoters() {
	if o.chance(0.25) {
		for _, s := range o.sentinels {
			s.crashBriefly()
		}
		o.run(10 * time.Millisecond)
	}
}

func (n *node) ownFiles() recovery {
	if n.appendOnly {
		return fromLog
	}
	return fromSnapshot
}

func (o *outage) replicas() []*node {
	return slices.DeleteFunc(slices.Clone(o.group.nodes), func(n *node) bool { return n == o.master })
}

// leaveReplicasBehind cuts some off, long or briefly before the writes end. Those that are cut off keep keys that
// the master deletes.
func (o *outage) leaveReplicasBehind() {
	for _, lasting := range []time.Duration{pick(o.rand, 0, 20*time.Second), 5 * time.Second} {
		for _, n := range o.replicas() {
			if o.chance(0.25) {
				o.trace("%s is cut off for good", n.ip)
				n.cutOffForGood()
			}
		}
		o.run(lasting)
	}
	o.proxied = false
	o.master.deleted = pick(o.rand, 0, 0, len(o.master.writes)-2, len(o.master.writes))
	o.run(pick(o.rand, 2*tickPeriod, 2*time.Second))
}

// disturbOthers has each replica run on, restart or die, and may restart the voters.
func (o *outage) disturbOthers() {
	for _, n := range o.replicas() {
		switch o.rand.IntN(5) {
		case 0:
			n.kill()
		case 1, 2:
			n.restart(o.anyRecovery())
		}
	}
	o.mayRestartVoters()
}

// restartMasterWhole is a restart that stock Sentinel does not notice, and that loses nothing.
func (o *outage) restartMasterWhole() error {
	if o.master.savedMaster.Port != 0 {
		return o.loseMaster()
	}
	kept := lastWrite(o.master)
	fed := slices.ContainsFunc(o.replicas(), func(n *node) bool { return n.source != nil })
	o.master.restart(o.master.ownFiles())
	if !fed && o.master.loaded > 0 && o.chance(0.5) {
		// A master that has dropped its backlog for want of replicas saves no history. Without any key, such a
		// snapshot cannot be told from none.
		o.master.parent, o.master.offsetLost = "", true
	}
	// Keys may have expired meanwhile.
	o.master.deleted = max(o.master.deleted, pick(o.rand, 0, len(o.master.writes)-2, len(o.master.writes)))
	o.disturbOthers()
	o.run(3 * time.Second)
	return o.awaitMasterWith(kept)
}

// loseMaster ends the master for good. It may first come back for a moment, which gives it a new history.
func (o *outage) loseMaster() error {
	if o.master.savedMaster.Port == 0 && o.chance(0.2) {
		o.master.restart(fromLog)
		o.run(2500 * time.Millisecond)
		if o.sentinels[0].target(o.group) != o.master {
			return o.awaitMasterWith(lastWrite(o.master))
		}
	}
	o.master.kill()
	o.disturbOthers()
	choices := o.stockChoices()
	if len(choices) == 0 {
		o.run(10 * time.Second)
		return o.broken
	}
	if len(o.master.writes) == o.master.deleted {
		// There was no key to keep, and a snapshot without any may as well be from before the first write.
		return o.awaitMasterWith(-1)
	}
	return o.awaitMasterWith(lastWrite(slices.MinFunc(choices, func(a, b *node) int { return cmp.Compare(lastWrite(a), lastWrite(b)) })))
}

// stockChoices returns the nodes among which a stock leader would choose by run ID.
func (o *outage) stockChoices() []*node {
	eligible := slices.DeleteFunc(o.replicas(), func(n *node) bool {
		return !n.up || (!n.isMaster() && n.source == nil && n.linkDownAt != neverLinked && o.now-n.linkDownAt > 10*downAfter)
	})
	offset := func(n *node) int {
		if n.isMaster() || n.offsetLost {
			return 0
		}
		return len(n.writes)
	}
	highest := 0
	for _, n := range eligible {
		highest = max(highest, offset(n))
	}
	return slices.DeleteFunc(eligible, func(n *node) bool { return offset(n) < highest })
}

// lastWrite tells how new a node's data is, because writes are numbered in order.
func lastWrite(n *node) int {
	if len(n.writes) == 0 {
		return -1
	}
	return n.writes[len(n.writes)-1]
}

func (o *outage) awaitMasterWith(write int) error {
	err := o.await(3*o.settings.FailoverTimeout, func() error {
		if slices.ContainsFunc(o.sentinels, func(s *sentinel) bool { return s.target(o.group) == nil }) {
			return errors.New("there is no master, and stock Sentinel would have one")
		}
		return nil
	})
	if err != nil {
		return err
	}
	if master := o.sentinels[0].target(o.group); lastWrite(master) < write-usualLag {
		return fmt.Errorf("%s has the writes up to %d, and stock Sentinel would keep %d", master.ip, lastWrite(master), write)
	}
	return nil
}

func TestRandomOutagesEndNoWorseThanUnderStock(t *testing.T) {
	t.Parallel()
	var logf func(string, ...any)
	if *seedCount == 1 {
		logf = t.Logf
	}
	for seed := *firstSeed; seed < *firstSeed+*seedCount; seed++ {
		if err := runOutage(seed, logf); err != nil {
			t.Errorf("seed %d: %v", seed, err)
			if strings.Contains(err.Error(), *stopAt) {
				return
			}
		}
	}
}
