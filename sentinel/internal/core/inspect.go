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

// Masters returns every group that has an address.
func (c *Core) Masters() []MasterView {
	views := make([]MasterView, 0, len(c.groups))
	for _, g := range c.groups {
		if !g.joining() {
			views = append(views, g.view())
		}
	}
	return views
}

// Master returns one group.
func (c *Core) Master(name string) (MasterView, bool) {
	if g := c.monitored(name); g != nil {
		return g.view(), true
	}
	return MasterView{}, false
}

// Replicas returns a group's replicas, the hidden ones too.
func (c *Core) Replicas(name string) ([]ReplicaView, bool) {
	g := c.monitored(name)
	if g == nil {
		return nil, false
	}
	var views []ReplicaView
	for _, n := range g.replicas() {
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

// Peers returns a group's other voters.
func (c *Core) Peers(name string) ([]PeerView, bool) {
	g := c.monitored(name)
	if g == nil {
		return nil, false
	}
	var views []PeerView
	for _, p := range g.peers {
		view := PeerView{InstanceView: g.instanceView(p.addr, &p.cmd, &p.liveness, p.sdownSince), LastHello: c.age(p.heardAt)}
		view.Name, view.RunID, view.LinkRefcount = p.id, p.id, len(p.users)
		view.Flags = joinFlags(
			flag{"s_down", view.SDown}, flag{"sentinel", true}, flag{"disconnected", !p.cmd.up},
			flag{"master_down", p.standing.Down && p.answered() && g.master.sdownSince != 0},
		)
		view.VotedLeaderEpoch = p.standing.Epoch
		if p.standing.Leader != NoLeader && p.answered() {
			view.VotedLeader = p.standing.Leader
		}
		views = append(views, view)
	}
	return views, true
}

func (g *group) instanceView(addr Addr, l *link, p *liveness, sdownSince instant) InstanceView {
	c := g.c
	return InstanceView{
		Addr: c.shown(addr), PendingCommands: len(l.pending), LinkRefcount: 1,
		LastPingSent: c.age(p.silentSince), LastOKPingReply: c.age(p.goodAt), LastPingReply: c.age(p.replyAt),
		SDown: sdownSince != 0, SDownTime: c.age(sdownSince), DownAfter: g.settings.DownAfter,
	}
}

func (n *node) view() NodeView {
	g, c := n.group, n.group.c
	view := NodeView{
		InstanceView: g.instanceView(n.addr, &n.cmd, &n.liveness, n.sdownSince),
		InfoRefresh:  c.age(n.infoAt), Info: n.info.Text,
		RoleReported: "master", RoleReportedTime: c.age(n.roleSince),
	}
	if n.info.IsReplica || (n.infoAt == 0 && !n.isMaster()) {
		view.RoleReported = "slave"
	}
	view.Name, view.RunID = view.Addr.String(), n.info.RunID
	master, f := n.isMaster(), g.failover
	view.Flags = joinFlags(
		flag{"s_down", view.SDown}, flag{"o_down", master && g.odownSince != 0},
		flag{"master", master}, flag{"slave", !master},
		flag{"disconnected", !n.cmd.up || !n.subscribed},
		flag{"failover_in_progress", master && g.failoverState() != ""},
		flag{"promoted", f != nil && f.target == n && f.stage > electing},
		flag{"reconf_sent", n.repoint == repointSent}, flag{"reconf_inprog", n.repoint == repointSyncing},
		flag{"reconf_done", n.repoint == repointDone},
		flag{"force_failover", master && f != nil && (f.kind == forced || f.kind == planned)},
		flag{"script_kill_sent", n.scriptKillSent},
		flag{"master_reboot", n.rebootedAt != 0 && g.settings.RebootDownAfter > 0},
	)
	return view
}

func (g *group) view() MasterView {
	view := MasterView{
		NodeView: g.master.view(), FailoverState: g.failoverState(),
		ODown: g.odownSince != 0, ODownTime: g.c.age(g.odownSince),
		ConfigEpoch: g.configEpoch, NumReplicas: len(g.replicas()), NumPeers: len(g.peers),
		Quorum: g.quorum(), Settings: g.settings, UsableVoters: g.usableVoters(), Majority: g.majority(),
		Provisional: g.hint && !g.literal,
	}
	view.Name = g.name
	return view
}

func (g *group) usableVoters() int { return g.count(func(p *peer) bool { return p.sdownSince == 0 }) }

// failoverState returns stock's name for the nearest stage.
func (g *group) failoverState() string {
	switch f := g.failover; {
	case f == nil || f.kind == reaffirming:
		if g.repointingSince != 0 {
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
