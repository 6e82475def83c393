package faults

import (
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

// These faults attack replay. Most leave one proxy with writes that the next master has, while hiding
// their beacons from it. A proof that is too trusting then doubles them.

// doubtTime is long enough for each of a proxy's clients to send a pipeline.
const doubtTime = 60 * time.Millisecond

var repliesLost = rig.Damage{Stall: true, RepliesOnly: true}

var resyncInDoubt = fault{name: "lose replies, force a full resync, kill the master", class: operating, inject: crashInDoubt(scene.resync)}

func (s scene) impairLinks(damage rig.Damage) (heal func()) {
	return s.Network.Impair(damage, rig.Side(s.master.Member), rig.Side(s.proxy.Member))
}

func resetLinks(first rig.Damage) func(scene) func() {
	return func(s scene) func() {
		heal := s.impairLinks(first)
		time.Sleep(doubtTime)
		s.impairLinks(rig.Damage{Reset: true})()
		heal()
		return func() {}
	}
}

// crashInDoubt lets the master execute writes that neither the proxy nor the replicas hear of. hide gets
// them to the replicas in its own way, and then the master is killed.
func crashInDoubt(hide func(s scene, mend func())) func(scene) func() {
	return func(s scene) func() {
		replicas := s.Replicas(s.master)
		mend := s.Network.Impair(rig.Damage{Reset: true}, rig.Side(s.master.Member), rig.Side(replicas[0].Member, replicas[1].Member))
		heal := s.impairLinks(repliesLost)
		time.Sleep(doubtTime)
		hide(s, mend)
		s.awaitReplicas()
		return s.crashUnheard(heal)
	}
}

// crashUnheard kills the master before the replies that were held back can arrive.
func (s scene) crashUnheard(heal func()) (restart func()) {
	restart = s.killMaster()
	s.impairLinks(rig.Damage{Reset: true})()
	heal()
	return restart
}

// awaitReplicas returns once they have all that the master had, or the voters have replaced it.
func (s scene) awaitReplicas() {
	offset := func(n *rig.Node) (int64, bool) {
		info, err := s.Ask(n.Member, "INFO", "replication")
		fields := redisconn.Info(info.Text())
		return fields.Int("master_repl_offset"), err == nil && fields.Text("master_link_status") != "down"
	}
	goal, _ := offset(s.master)
	for _, n := range s.Replicas(s.master) {
		redistest.WaitFor(s.t, n.Public+" to catch up", func() bool {
			reached, linked := offset(n)
			return linked && reached >= goal || !s.follows(n, s.master)
		})
	}
}

func (s scene) tell(n *rig.Node, args ...string) {
	s.t.Helper()
	_, err := s.Ask(n.Member, args...)
	s.must(err)
}

// mendReplication spares the replicas the second for which they would wait to dial again.
func (s scene) mendReplication(mend func()) {
	mend()
	host, port := localredis.HostPort(s.master.Public)
	for _, n := range s.Replicas(s.master) {
		// One that is still loading refuses, and dials soon anyway.
		if !s.follows(n, s.master) {
			continue
		}
		if _, err := s.Ask(n.Member, "REPLICAOF", host, "0"); err == nil {
			s.tell(n, "REPLICAOF", host, port)
		}
	}
}

func (s scene) resync(mend func()) {
	s.tell(s.master, "CONFIG", "SET", "repl-backlog-size", "16kb")
	for range 8 {
		s.tell(s.master, "SET", "filler", strings.Repeat("x", 32<<10))
	}
	s.tell(s.master, "CONFIG", "SET", "repl-backlog-size", "1mb")
	s.mendReplication(mend)
	s.awaitReplicas()
	// A replica that is killed while it rewrites its file has no data.
	for _, n := range s.Replicas(s.master) {
		redistest.WaitFor(s.t, n.Public+" to save", func() bool { return redistest.Info(s.t, n.Server, "aof_rewrite_in_progress") == "0" })
	}
}

func (s scene) restartReplica(mend func()) {
	s.RestartNode(s.replica, s.master)
	s.mendReplication(mend)
}

func (s scene) dropSubscriptions(mend func()) {
	replicas := s.Replicas(s.master)
	rejoin := s.Network.Impair(rig.Damage{Reset: true}, rig.Side(s.proxy.Member), rig.Side(replicas[0].Member, replicas[1].Member))
	s.mendReplication(mend)
	s.awaitReplicas()
	rejoin()
}

// crashRefusingBeacons withdraws the right to publish them while the proxy cannot hear the refusals.
func (s scene) crashRefusingBeacons() (heal func()) {
	unstall := s.impairLinks(repliesLost)
	for _, n := range append([]*rig.Node{s.master}, s.Replicas(s.master)...) {
		s.tell(n, "ACL", "SETUSER", "default", "-spublish")
	}
	time.Sleep(doubtTime)
	s.awaitReplicas()
	restart := s.crashUnheard(unstall)
	s.AwaitSuccessor(s.master, s.Proxies...)
	return func() {
		restart()
		for _, n := range s.Replicas(s.master) {
			// One that a later fault has killed starts with its rights back.
			_, _ = s.Ask(n.Member, "ACL", "SETUSER", "default", "+@all")
		}
	}
}

// changeMastersTwice has the proxy sleep through a failover and a switchover, with writes in doubt.
func (s scene) changeMastersTwice() (heal func()) {
	unstall := s.impairLinks(repliesLost)
	time.Sleep(doubtTime)
	thaw := freeze(s.proxy.Member)
	restart := s.crashUnheard(unstall)
	s.AwaitPromotion(s.master)
	restart()
	s.AwaitSoleMaster()
	s.switchOver(s.otherSentinels()[0])
	return thaw
}
