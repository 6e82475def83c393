package core

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

const (
	reviewPeriod = 2 * time.Second
	// sightingMemory keeps up an alarm whose cause shows only when a hello passes.
	sightingMemory = 10 * time.Second
	dataLossMemory = time.Hour
)

// record is what is kept of a group's past, for operators.
type record struct {
	failovers                   uint64
	lastDuration, totalDuration time.Duration
	troubleSince                instant

	lossAt, conflictAt, unreachableAt instant
	loss                              dataLoss
	// noticed holds the alarms of the last review, and raised those that have been reported.
	noticed, raised []topology.AlarmKind
	reviewedAt      instant
	historyUnsaved  bool
	// advice is the overrideAdvice of the last review.
	advice string
}

// troubled notes the start of what may become a failover: the master's silence, or else now.
func (r *record) troubled(silentSince, now instant) {
	if r.troubleSince == 0 {
		r.troubleSince = cmp.Or(silentSince, now)
	}
}

func (r *record) switched(now instant) {
	r.failovers++
	r.lastDuration = now - cmp.Or(r.troubleSince, now)
	r.totalDuration += r.lastDuration
	r.troubleSince, r.lossAt = 0, 0
}

// dataLoss says how a master came to lack data that the group once had.
type dataLoss string

const (
	lossEmpty        dataLoss = "the master restarted with no keys, and no replica that had any could be promoted"
	lossOldSnapshot  dataLoss = "the master restarted from an old snapshot, and no replica with the later writes could be promoted"
	lossShortLog     dataLoss = "the master restarted from an append-only file that is shorter than it was, so the last writes may be gone"
	lossOtherHistory dataLoss = "the last master restarted, and the new one does not continue its history: " +
		"the writes since the last master's promotion may be gone"
	lossPromotedFromDisk dataLoss = "a node that had restarted or been emptied was promoted for want of a better one: " +
		"the writes that were not on its disk are gone"
)

func (r *record) lostData(now instant, loss dataLoss) { r.lossAt, r.loss = now, loss }

// reviewAlarms reports the alarms that have lasted from one review to the next, and their end.
func (g *group) reviewAlarms() {
	c, r := g.c, &g.record
	if !c.periodic(r.reviewedAt, reviewPeriod) {
		return
	}
	r.reviewedAt = c.now
	if r.historyUnsaved {
		r.historyUnsaved = false
		c.Flush()
	}
	g.renewSighting()
	advice := g.overrideAdvice()
	var present, raised []topology.AlarmKind
	for _, alarm := range g.alarms() {
		present = append(present, alarm.Kind)
		if !slices.Contains(r.noticed, alarm.Kind) {
			continue
		}
		raised = append(raised, alarm.Kind)
		// This alarm is often up before the master fails, and only then is there a command to give.
		hasNewAdvice := alarm.Kind == topology.AlarmNoPromotableReplica && advice != "" && advice != r.advice
		if hasNewAdvice || !slices.Contains(r.raised, alarm.Kind) {
			c.report(g, Warning, "+alarm", g.describe()+" "+string(alarm.Kind)+" #"+alarm.Detail)
		}
	}
	for _, kind := range r.raised {
		if !slices.Contains(raised, kind) {
			c.report(g, Notice, "-alarm", g.describe()+" "+string(kind))
		}
	}
	r.noticed, r.raised, r.advice = present, raised, advice
}

func (g *group) alarms() []topology.Alarm {
	c, r := g.c, &g.record
	var alarms []topology.Alarm
	raise := func(holds bool, kind topology.AlarmKind, detail string) {
		if holds {
			alarms = append(alarms, topology.Alarm{Kind: kind, Detail: detail})
		}
	}
	if c.saveErr != nil {
		raise(true, topology.AlarmStateNotSaved, "this process does not vote, because its state cannot be saved: "+c.saveErr.Error())
	}
	if g.joining() {
		raise(true, topology.AlarmNoQuorum, "no Sentinel has told where the master is: "+cmp.Or(g.joinError, "none answers"))
		return alarms
	}
	raise(c.now-c.duplicateAt < sightingMemory, topology.AlarmDuplicateID,
		"another process has this one's ID, so the two count as one voter: remove the myid line from the copied state file")
	raise(c.now-r.unreachableAt < sightingMemory, topology.AlarmUnreachableVoter,
		`this voter does not announce itself, because its address is on loopback and the nodes are not: listen on another, or set role = "observer"`)
	raise(c.now-r.conflictAt < sightingMemory, topology.AlarmConflictingMaster,
		"a peer monitors another address under this name in the same epoch")
	raise(c.now-r.lossAt < dataLossMemory, topology.AlarmDataLost, string(r.loss))
	if alarm, raised := g.refusalAlarm(); raised {
		alarms = append(alarms, alarm)
	}
	if i := slices.IndexFunc(g.nodes, func(n *node) bool { return n.foreign }); i >= 0 {
		raise(true, topology.AlarmForeignNode, g.nodes[i].addr.String()+" seems to belong to another deployment and is left alone: forget it")
	}
	if i := slices.IndexFunc(g.nodes, func(n *node) bool { return n.orderRefusal != "" }); i >= 0 {
		raise(true, topology.AlarmCommandRefused, g.nodes[i].addr.String()+": "+g.nodes[i].orderRefusal)
	}
	if g.knowsVoters {
		alarms = append(alarms, g.failoverAlarms()...)
	}
	return alarms
}

// failoverAlarms says what would keep a failover from working now.
func (g *group) failoverAlarms() []topology.Alarm {
	var alarms []topology.Alarm
	if g.failover == nil && g.repointingSince == 0 {
		if best, reason := g.choose(false); best == nil {
			alarms = append(alarms, topology.Alarm{Kind: topology.AlarmNoPromotableReplica, Detail: reason + g.overrideAdvice()})
		}
	}
	switch usable, needed := g.usableVoters(), g.votesNeeded(); {
	case usable < needed:
		alarms = append(alarms, topology.Alarm{Kind: topology.AlarmNoQuorum, Detail: fmt.Sprintf(
			"%d voters answer and a failover needs %d: start the others, or forget those that are gone", usable, needed)})
	case usable == needed && usable < g.voters():
		alarms = append(alarms, topology.Alarm{Kind: topology.AlarmMajorityAtRisk, Detail: fmt.Sprintf(
			"%d of %d voters answer, and one more loss prevents failover: start the others, or forget those that are gone",
			usable, g.voters())})
	}
	return alarms
}

// overrideAdvice tells the operator how to promote the node with the most data, if the master is gone.
func (g *group) overrideAdvice() string {
	if g.master.sdownSince == 0 || g.master.reachable() || g.master.refusing() {
		return ""
	}
	nodes := slices.DeleteFunc(slices.Clone(g.replicas()), func(n *node) bool { return !n.mayBeMaster() })
	if len(nodes) == 0 {
		return ""
	}
	addr := slices.MaxFunc(nodes, compareCopies).addr
	return fmt.Sprintf("; bring the master back or, to give up the writes that %s lacks, send a voter: SENTINEL FAILOVER %s TO %s %d",
		addr, g.name, addr.Host, addr.Port)
}

// Status returns all of topology.Status but the events.
func (c *Core) Status() topology.Status {
	status := topology.Status{ID: c.id, Voter: c.cfg.Voter, Epoch: c.epoch, Tilt: c.tilted()}
	for _, g := range c.groups {
		status.Masters = append(status.Masters, g.status())
	}
	return status
}

func (g *group) status() topology.MasterStatus {
	status := topology.MasterStatus{
		Name: g.name, State: g.route.facts.state, Epoch: g.configEpoch, DownAfter: g.settings.DownAfter,
		Voters: g.voters(), UsableVoters: g.usableVoters(), Quorum: g.quorum(), Majority: g.majority(),
		FailingOver: g.failoverState() != "" || g.hold != nil || slices.ContainsFunc(g.peers, (*peer).leading),
		Failovers:   g.record.failovers, LastFailoverDuration: g.record.lastDuration,
		TotalFailoverDuration: g.record.totalDuration, Alarms: g.alarms(),
	}
	if g.joining() {
		return status
	}
	status.Master, status.Refusal = g.master.topology(), g.master.refusal()
	for _, n := range g.replicas() {
		status.Replicas = append(status.Replicas, topology.ReplicaStatus{
			Node: n.topology(), LinkUp: n.linked(), Offset: n.info.Offset,
			NotPromotable: n.objection(), Refusal: n.refusal(),
		})
	}
	for _, p := range g.peers {
		status.Peers = append(status.Peers, topology.PeerStatus{
			ID: p.id, Addr: p.addr.String(), Down: p.sdownSince != 0, Stock: p.kind == stockPeer,
		})
	}
	return status
}
