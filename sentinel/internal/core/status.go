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

// record is what is kept of a master's past, for operators.
type record struct {
	failovers                   uint64
	lastDuration, totalDuration time.Duration
	troubleSince                instant

	emptyAt, conflictAt, unreachableAt instant
	// noticed holds the alarms of the last review, and raised those that have been reported.
	noticed, raised []topology.AlarmKind
	reviewedAt      instant
	historyUnsaved  bool
}

// troubled notes the start of what may become a failover: the head's silence, or else now.
func (r *record) troubled(silentSince, now instant) {
	if r.troubleSince == 0 {
		r.troubleSince = cmp.Or(silentSince, now)
	}
}

func (r *record) switched(now instant) {
	r.failovers++
	r.lastDuration = now - cmp.Or(r.troubleSince, now)
	r.totalDuration += r.lastDuration
	r.troubleSince, r.emptyAt = 0, 0
}

// reviewAlarms reports the alarms that have lasted from one review to the next, and their end.
func (m *master) reviewAlarms() {
	c, r := m.c, &m.record
	if !c.periodic(r.reviewedAt, reviewPeriod) {
		return
	}
	r.reviewedAt = c.now
	if r.historyUnsaved {
		r.historyUnsaved = false
		c.Flush()
	}
	var present, raised []topology.AlarmKind
	for _, alarm := range m.alarms() {
		present = append(present, alarm.Kind)
		if !slices.Contains(r.noticed, alarm.Kind) {
			continue
		}
		raised = append(raised, alarm.Kind)
		if !slices.Contains(r.raised, alarm.Kind) {
			c.report(m, Warning, "+alarm", m.describe()+" "+string(alarm.Kind)+" #"+alarm.Detail)
		}
	}
	for _, kind := range r.raised {
		if !slices.Contains(raised, kind) {
			c.report(m, Notice, "-alarm", m.describe()+" "+string(kind))
		}
	}
	r.noticed, r.raised = present, raised
}

func (m *master) alarms() []topology.Alarm {
	c, r := m.c, &m.record
	var alarms []topology.Alarm
	raise := func(holds bool, kind topology.AlarmKind, detail string) {
		if holds {
			alarms = append(alarms, topology.Alarm{Kind: kind, Detail: detail})
		}
	}
	if c.saveErr != nil {
		raise(true, topology.AlarmStateNotSaved, "this process does not vote, because its state cannot be saved: "+c.saveErr.Error())
	}
	if m.joining() {
		raise(true, topology.AlarmNoQuorum, "no Sentinel has told where the master is: "+cmp.Or(m.joinError, "none answers"))
		return alarms
	}
	raise(c.now-c.duplicateAt < sightingMemory, topology.AlarmDuplicateID,
		"another process has this one's ID, so the two count as one voter: remove the myid line from the copied state file")
	raise(c.now-r.unreachableAt < sightingMemory, topology.AlarmUnreachableVoter,
		`this voter does not announce itself, because its address is on loopback and the nodes are not: listen on another, or set role = "observer"`)
	raise(c.now-r.conflictAt < sightingMemory, topology.AlarmConflictingMaster,
		"a peer monitors another address under this name in the same epoch")
	raise(c.now-r.emptyAt < dataLossMemory, topology.AlarmDataLost,
		"the master restarted with no keys, and no replica that had any could be promoted")
	if i := slices.IndexFunc(m.nodes, func(n *node) bool { return n.foreign }); i >= 0 {
		raise(true, topology.AlarmForeignNode, m.nodes[i].addr.String()+" seems to belong to another deployment and is left alone: forget it")
	}
	if i := slices.IndexFunc(m.nodes, func(n *node) bool { return n.refusal != "" }); i >= 0 {
		raise(true, topology.AlarmCommandRefused, m.nodes[i].addr.String()+": "+m.nodes[i].refusal)
	}
	if m.acquainted {
		alarms = append(alarms, m.failoverAlarms()...)
	}
	return alarms
}

// failoverAlarms says what would keep a failover from working now.
func (m *master) failoverAlarms() []topology.Alarm {
	var alarms []topology.Alarm
	if m.failover == nil && m.repointingSince == 0 {
		if best, reason := m.choose(false); best == nil {
			alarms = append(alarms, topology.Alarm{Kind: topology.AlarmNoPromotableReplica, Detail: reason})
		}
	}
	switch usable, needed := m.usableVoters(), m.votesNeeded(); {
	case usable < needed:
		alarms = append(alarms, topology.Alarm{Kind: topology.AlarmNoQuorum, Detail: fmt.Sprintf(
			"%d voters answer and a failover needs %d: start the others, or forget those that are gone", usable, needed)})
	case usable == needed && usable < m.voters():
		alarms = append(alarms, topology.Alarm{Kind: topology.AlarmMajorityAtRisk, Detail: fmt.Sprintf(
			"%d of %d voters answer, and one more loss prevents failover: start the others, or forget those that are gone",
			usable, m.voters())})
	}
	return alarms
}

// Status returns all of topology.Status but the events.
func (c *Core) Status() topology.Status {
	status := topology.Status{ID: c.id, Voter: c.cfg.Voter, Epoch: c.epoch, Tilt: c.tilted()}
	for _, m := range c.masters {
		status.Masters = append(status.Masters, m.status())
	}
	return status
}

func (m *master) status() topology.MasterStatus {
	status := topology.MasterStatus{
		Name: m.name, State: m.route.facts.state, Epoch: m.configEpoch, AgreedDown: m.odownSince != 0,
		DownAfter: m.settings.DownAfter,
		Voters:    m.voters(), UsableVoters: m.usableVoters(), Quorum: m.quorum(), Majority: m.majority(),
		FailingOver: m.failoverState() != "" || m.hold != nil || slices.ContainsFunc(m.peers, (*peer).leading),
		Failovers:   m.record.failovers, LastFailoverDuration: m.record.lastDuration,
		TotalFailoverDuration: m.record.totalDuration, Alarms: m.alarms(),
	}
	if m.joining() {
		return status
	}
	status.Master = m.head.topology()
	for _, n := range m.replicas() {
		status.Replicas = append(status.Replicas, topology.ReplicaStatus{
			Node: n.topology(), LinkUp: n.info.LinkUp && n.inHistory(), Offset: n.info.Offset,
			Priority: n.priority, NotPromotable: n.objection(),
		})
	}
	for _, p := range m.peers {
		status.Peers = append(status.Peers, topology.PeerStatus{
			ID: p.id, Addr: p.addr.String(), Down: p.sdownSince != 0, Stock: p.breed == stock,
		})
	}
	return status
}
