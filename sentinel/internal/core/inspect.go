package core

import (
	"strings"
	"time"
)

// age returns how long ago t was, or zero if it never was.
func (c *Core) age(t instant) time.Duration {
	if t == 0 {
		return 0
	}
	return c.now - t
}

// Masters returns every master that has an address.
func (c *Core) Masters() []MasterView {
	views := make([]MasterView, 0, len(c.masters))
	for _, m := range c.masters {
		if !m.joining() {
			views = append(views, m.view())
		}
	}
	return views
}

// Master returns one master.
func (c *Core) Master(name string) (MasterView, bool) {
	if m := c.monitored(name); m != nil {
		return m.view(), true
	}
	return MasterView{}, false
}

// Replicas returns a master's replicas, the hidden ones too.
func (c *Core) Replicas(name string) ([]ReplicaView, bool) {
	m := c.monitored(name)
	if m == nil {
		return nil, false
	}
	var views []ReplicaView
	for _, n := range m.replicas() {
		info := n.info
		view := ReplicaView{
			NodeView: n.view(), MasterLinkUp: info.LinkUp, Master: info.Master,
			Priority: n.priority, Announced: !info.Hidden,
		}
		if info.IsReplica {
			view.MasterLinkDownTime, view.Offset = info.LinkDownFor, info.Offset
		}
		views = append(views, view)
	}
	return views, true
}

// Peers returns a master's other voters.
func (c *Core) Peers(name string) ([]PeerView, bool) {
	m := c.monitored(name)
	if m == nil {
		return nil, false
	}
	var views []PeerView
	for _, p := range m.peers {
		view := PeerView{InstanceView: m.instanceView(p.addr, &p.cmd, &p.pulse, p.sdownSince), LastHello: c.age(p.heardAt)}
		view.Name, view.RunID, view.LinkRefcount = p.id, p.id, len(p.users)
		view.Flags = joinFlags(
			flag{"s_down", view.SDown}, flag{"sentinel", true}, flag{"disconnected", !p.cmd.up},
			flag{"master_down", p.standing.Down && p.answered() && m.head.sdownSince != 0},
		)
		if view.VotedLeaderEpoch = p.standing.Epoch; p.standing.Leader != NoLeader && p.answered() {
			view.VotedLeader = p.standing.Leader
		}
		views = append(views, view)
	}
	return views, true
}

func (m *master) instanceView(addr Addr, l *link, p *pulse, sdownSince instant) InstanceView {
	c := m.c
	return InstanceView{
		Addr: c.shown(addr), PendingCommands: len(l.pending), LinkRefcount: 1,
		LastPingSent: c.age(p.silentSince), LastOKPingReply: c.age(p.goodAt), LastPingReply: c.age(p.replyAt),
		SDown: sdownSince != 0, SDownTime: c.age(sdownSince), DownAfter: m.settings.DownAfter,
	}
}

func (n *node) view() NodeView {
	m, c := n.m, n.m.c
	view := NodeView{
		InstanceView: m.instanceView(n.addr, &n.cmd, &n.pulse, n.sdownSince),
		InfoRefresh:  c.age(n.infoAt), Info: n.info.Text,
		RoleReported: "master", RoleReportedTime: c.age(n.roleSince),
	}
	if n.info.IsReplica || (n.infoAt == 0 && !n.isHead()) {
		view.RoleReported = "slave"
	}
	view.Name, view.RunID = view.Addr.String(), n.info.RunID
	head, f := n.isHead(), m.failover
	view.Flags = joinFlags(
		flag{"s_down", view.SDown}, flag{"o_down", head && m.odownSince != 0},
		flag{"master", head}, flag{"slave", !head},
		flag{"disconnected", !n.cmd.up || !n.subscribed},
		flag{"failover_in_progress", head && m.failoverState() != ""},
		flag{"promoted", f != nil && f.target == n && f.stage > electing},
		flag{"reconf_sent", n.repoint == repointSent}, flag{"reconf_inprog", n.repoint == repointSyncing},
		flag{"reconf_done", n.repoint == repointDone},
		flag{"force_failover", head && f != nil && (f.kind == forced || f.kind == planned)},
		flag{"script_kill_sent", n.scriptKillSent},
		flag{"master_reboot", n.rebootedAt != 0 && m.settings.RebootDownAfter > 0},
	)
	return view
}

func (m *master) view() MasterView {
	view := MasterView{
		NodeView: m.head.view(), FailoverState: m.failoverState(),
		ODown: m.odownSince != 0, ODownTime: m.c.age(m.odownSince),
		ConfigEpoch: m.configEpoch, NumReplicas: len(m.replicas()), NumPeers: len(m.peers),
		Quorum: m.quorum(), Settings: m.settings, UsableVoters: m.usableVoters(), Majority: m.majority(),
	}
	view.Name = m.name
	return view
}

func (m *master) usableVoters() int { return m.count(func(p *peer) bool { return p.sdownSince == 0 }) }

// failoverState returns stock's name for the nearest stage.
func (m *master) failoverState() string {
	switch f := m.failover; {
	case f == nil || f.kind == reaffirming:
		if m.repointingSince != 0 {
			return "reconf_slaves"
		}
		return ""
	case f.stage <= electing:
		return "wait_start"
	case f.stage <= detaching:
		return "select_slave"
	case f.stage < promoting:
		return "send_slaveof_noone"
	}
	return "wait_promotion"
}

type flag struct {
	name string
	set  bool
}

func joinFlags(flags ...flag) string {
	var names []string
	for _, f := range flags {
		if f.set {
			names = append(names, f.name)
		}
	}
	return strings.Join(names, ",")
}
