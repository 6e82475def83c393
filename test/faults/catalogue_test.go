package faults

import (
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

// class limits which faults may overlap, so that they stay within what the guarantees assume.
type class uint8

const (
	// benign faults overlap with anything.
	benign class = iota
	// restarting faults make a node forget its place in the replication stream. With write_acks = 1,
	// only one node may do that before the others have caught up.
	restarting
	// operating faults come first, because they need a healthy deployment. A switchover that is
	// asked for while the master is away, for one, is forced.
	operating
)

type fault struct {
	name  string
	class class
	// needsStock is true for a fault that only a mixed quorum can have.
	needsStock bool
	inject     func(scene) (heal func())
}

var catalogue = []fault{
	{name: "kill the master", class: restarting, inject: scene.killMaster},
	{name: "kill the master and wipe it", class: restarting, inject: scene.wipeMaster},
	{name: "restart the master at once", class: restarting, inject: func(s scene) func() {
		s.RestartNode(s.master, nil)
		return func() {}
	}},
	{name: "cut replication, then kill the master", class: restarting, inject: scene.killUnreplicated},
	{name: "kill the master, then strike the leader", class: restarting, inject: func(s scene) func() {
		spring := s.ambush(rig.OrderPromote)
		restart := s.killMaster()
		return both(spring(), restart)
	}},
	{name: "kill a replica", class: restarting, inject: func(s scene) func() { return s.killReplica(keepData) }},
	{name: "kill a replica and wipe it", class: restarting, inject: func(s scene) func() { return s.killReplica(wipeData) }},
	{name: "kill a proxy", inject: func(s scene) func() { return s.killSentinel(s.proxy.Member) }},

	{name: "freeze the master", inject: func(s scene) func() { return freeze(s.master.Member) }},
	{name: "freeze a replica", inject: func(s scene) func() { return freeze(s.replica.Member) }},
	{name: "freeze a proxy", inject: func(s scene) func() { return freeze(s.proxy.Member) }},

	{name: "isolate the master", inject: func(s scene) func() { return s.Isolate(s.partition, s.master.Member) }},
	{name: "isolate the master with a proxy", inject: func(s scene) func() {
		return s.Isolate(s.partition, s.master.Member, s.proxy.Member)
	}},
	{name: "isolate the master with a replica and a proxy", inject: func(s scene) func() {
		return s.Isolate(s.partition, s.master.Member, s.replica.Member, s.proxy.Member)
	}},
	{name: "part the master from all proxies but one", inject: func(s scene) func() {
		return s.Network.Impair(s.partition, rig.Side(s.master.Member), s.otherSentinels())
	}},
	{name: "part a proxy from the master", inject: func(s scene) func() {
		return s.Network.Impair(s.partition, rig.Side(s.master.Member), rig.Side(s.proxy.Member))
	}},
	{name: "isolate a replica", inject: func(s scene) func() { return s.Isolate(s.partition, s.replica.Member) }},
	{name: "isolate a proxy", inject: func(s scene) func() { return s.Isolate(s.partition, s.proxy.Member) }},
	{name: "isolate a replica with a proxy", inject: func(s scene) func() {
		return s.Isolate(s.partition, s.replica.Member, s.proxy.Member)
	}},
	slowReplication,

	{name: "switch over", class: operating, inject: func(s scene) func() {
		s.switchOver(s.voter)
		return func() {}
	}},
	{name: "switch over, and strike the leader as it pauses", class: operating, inject: strikeSwitchover(rig.OrderPause)},
	{name: "switch over, and strike the leader as it demotes", class: operating, inject: strikeSwitchover(rig.OrderDetach)},
	{name: "switch over, and strike the leader as it promotes", class: operating, inject: strikeSwitchover(rig.OrderPromote)},
	{name: "restart a replica under a deposed master", class: operating, inject: scene.restartUnderDeposed},

	{name: "stall a proxy's links, then reset them", inject: resetLinks(rig.Damage{Stall: true})},
	{name: "lose a proxy's replies, then reset its links", inject: resetLinks(repliesLost)},
	{name: "lose replies, then kill the master", class: operating, inject: crashInDoubt(scene.mendReplication)},
	resyncInDoubt,
	{name: "lose replies, restart a replica, kill the master", class: operating, inject: crashInDoubt(scene.restartReplica)},
	{name: "lose replies and subscriptions, kill the master", class: operating, inject: crashInDoubt(scene.dropSubscriptions)},
	{name: "lose replies, refuse beacons, kill the master", class: operating, inject: scene.crashRefusingBeacons},
	{name: "lose replies, and change masters twice behind a frozen proxy", class: operating, inject: scene.changeMastersTwice},

	{name: "force a failover from a stock Sentinel", class: operating, needsStock: true, inject: func(s scene) func() {
		s.switchOver(s.stock)
		return func() {}
	}},
	{name: "kill a stock Sentinel", needsStock: true, inject: func(s scene) func() { return s.killSentinel(s.stock) }},
}

var slowReplication = fault{name: "slow replication to a replica", inject: func(s scene) func() {
	return s.Network.Impair(rig.Damage{Delay: downAfter / 5}, rig.Side(s.master.Member), rig.Side(s.replica.Member))
}}

func both(first, second func()) func() {
	return func() {
		first()
		second()
	}
}

func freeze(m *rig.Member) (thaw func()) {
	m.Freeze()
	return m.Thaw
}

func (s scene) killMaster() (restart func()) {
	s.master.Kill()
	return func() { s.RestartNode(s.master, nil) }
}

// fate is what becomes of a killed replica's files.
type fate uint8

const (
	keepData fate = iota
	wipeData
)

// killReplica brings the node back in its present role, as its rewritten configuration would. The
// episode's other fault may have deposed its master, or promoted the node itself.
func (s scene) killReplica(files fate) (restart func()) {
	victim := s.replica
	victim.Kill()
	return func() {
		master := s.agreedMaster()
		if master == victim || slices.ContainsFunc(s.Replicas(victim), func(n *rig.Node) bool { return s.follows(n, victim) }) {
			s.logf("  %s had been promoted, and restarts as it was", victim.Public)
			s.RestartNode(victim, nil)
			return
		}
		if files == wipeData {
			s.must(victim.Wipe())
		}
		s.RestartNode(victim, master)
	}
}

// agreedMaster waits until all proxies name one node, which need not be running.
func (s scene) agreedMaster() *rig.Node {
	var addr string
	redistest.WaitFor(s.t, "the proxies to name one master", func() bool {
		addr = s.View(s.Proxies[0]).Nodes[0].Address
		return !slices.ContainsFunc(s.Proxies[1:], func(p *rig.Proxy) bool { return s.View(p).Nodes[0].Address != addr })
	})
	return s.NodeAt(addr)
}

func (s scene) follows(n, master *rig.Node) bool {
	return "127.0.0.1:"+redistest.Info(s.t, n.Server, "master_port") == master.Public
}

func (s scene) killSentinel(m *rig.Member) (restart func()) {
	m.Kill()
	return func() { s.RestartSentinel(m) }
}

// wipeMaster keeps the empty node away until no replica would copy it, which no proxy can prevent.
func (s scene) wipeMaster() (restart func()) {
	s.must(s.master.Wipe())
	return func() {
		s.AwaitSuccessor(s.master, s.Proxies...)
		for _, n := range s.Replicas(s.master) {
			redistest.WaitFor(s.t, n.Public+" to leave the wiped master", func() bool { return !s.follows(n, s.master) })
		}
		s.RestartNode(s.master, nil)
	}
}

func (s scene) killUnreplicated() (restart func()) {
	replicas := s.Replicas(s.master)
	master, cut := rig.Side(s.master.Member), rig.Side(s.replica.Member)
	if s.partition.Stall {
		cut = rig.Side(replicas[0].Member, replicas[1].Member)
	}
	heal := s.Network.Impair(rig.Damage{Reset: true}, master, cut)
	time.Sleep(downAfter / 2)
	restart = s.killMaster()
	heal()
	return restart
}

// restartUnderDeposed gives a master that is cut off with a proxy one of its former replicas back.
func (s scene) restartUnderDeposed() (heal func()) {
	rejoin := s.Isolate(s.partition, s.master.Member, s.proxy.Member)
	majority := slices.DeleteFunc(slices.Clone(s.Proxies), func(p *rig.Proxy) bool { return p == s.proxy })
	successor := s.AwaitSuccessor(s.master, majority...)
	victim := slices.DeleteFunc(s.Replicas(s.master), func(n *rig.Node) bool { return n == successor })[0]
	victim.Kill()
	heal = s.Isolate(s.partition, s.master.Member, s.proxy.Member, victim.Member)
	rejoin()
	s.RestartNode(victim, s.master)
	return heal
}

func strikeSwitchover(order rig.Order) func(scene) func() {
	return func(s scene) func() {
		spring := s.ambush(order)
		s.askForFailover(s.voter)
		return spring()
	}
}

// blow is what befalls a leader while its order is on the way.
type blow string

const (
	killAfter  blow = "killed, the order arrives"
	killBefore blow = "killed, the order is lost"
	freezeThen blow = "frozen, the order arrives"
	cutOff     blow = "cut off, the order arrives late"
)

var blows = []blow{killAfter, killBefore, freezeThen, cutOff}

// ambush lies in wait for an order. spring waits for the blow, and returns what heals it.
func (s scene) ambush(order rig.Order) (spring func() (heal func())) {
	heal := func() {}
	sprung, call := s.Ambush(order, func(leader *rig.Member) {
		switch s.blow {
		case killAfter:
			heal = s.killSentinel(leader)
		case killBefore:
			heal = both(s.Isolate(rig.Damage{Reset: true}, leader), s.killSentinel(leader))
		case freezeThen:
			heal = freeze(leader)
		case cutOff:
			heal = s.Isolate(rig.Damage{Stall: true}, leader)
		}
	})
	return func() func() {
		select {
		case <-sprung:
		case <-time.After(orderPatience):
		}
		if leader := call(); leader != nil {
			s.logf("  the leader %s is %s", leader.Public, s.blow)
		} else {
			s.logf("  no leader gave the order")
		}
		return heal
	}
}

func (s scene) askForFailover(leader *rig.Member) {
	if _, err := s.Ask(leader, "SENTINEL", "FAILOVER", rig.MasterName); err != nil {
		s.logf("  %s declines: %v", leader.Public, err)
	}
}

// switchOver returns when the leader has moved the master or given up.
func (s scene) switchOver(leader *rig.Member) {
	s.askForFailover(leader)
	redistest.WaitFor(s.t, "the switchover to end", func() bool {
		view, err := s.Ask(leader, "SENTINEL", "MASTER", rig.MasterName)
		return err == nil && view.Field("failover-state") == nil
	})
}
