package sim

import (
	"slices"
	"strings"
	"testing"
	"time"
)

// In these scenes one sign of whose data is better, such as a new history or the number of keys, points the wrong way.

func TestReplicaThatRestartsAsAMasterWaitsForTheMasterToRestart(t *testing.T) {
	script(t, func(l *layout) { withDefaultTiming(l); oneReplica(l) }, func(p *play) {
		p.master.kill()
		p.first.savedMaster = p.master.savedMaster
		p.first.restart(fromOldSnapshot)
		p.run(3 * time.Second)
		p.master.restart(fromSnapshot)
		p.keepsWhatItHas(p.master, time.Second)
	})
}

func TestFlushedReplicaOfALaterHistoryComesAfterOneWithData(t *testing.T) {
	for name, meanwhile := range map[string]func(*node){"running": func(*node) {}, "restarted": func(n *node) { n.restart(fromSnapshot) }} {
		t.Run(name, func(t *testing.T) {
			script(t, nil, func(p *play) {
				p.second.cutOffForGood()
				p.master.restart(fromSnapshot)
				p.run(4 * time.Second)
				p.master.kill()
				p.first.writes = nil
				meanwhile(p.second)
				p.keepsWhatItHas(p.second, 3*downAfter)
			})
		})
	}
}

func TestReplicasThatCopiedAnOldSnapshotComeAfterOneThatDidNot(t *testing.T) {
	script(t, func(l *layout) { l.replicas = 3 }, func(p *play) {
		p.second.syncDelay = 5 * time.Second
		lagging := p.group.nodes[1:3]
		for _, n := range lagging {
			n.cutOffForGood()
		}
		p.run(5 * time.Second)
		p.master.restart(fromOldSnapshot)
		for _, n := range lagging {
			n.connect(p.master)
		}
		p.keepsWhatItHas(p.second, 3*downAfter)
	})
}

func TestOperatorsChoiceOfAnOlderSnapshotStands(t *testing.T) {
	script(t, nil, func(p *play) {
		p.second.syncDelay = 5 * time.Second
		p.master.kill()
		p.first.restart(fromOldSnapshot)
		p.run(downAfter / 2)
		s := p.sentinels[0]
		s.turn(func() { p.must(s.core.Failover(p.group.name, p.first.addr())) })
		p.keepsWhatItHas(p.first, downAfter)
		p.throughout(10*time.Second, p.serves(p.first))
	})
}

func TestMasterWithALaterSnapshotIsKeptThoughAStaleReplicaHasMoreKeys(t *testing.T) {
	script(t, oneReplica, func(p *play) {
		p.first.cutOffForGood()
		p.run(15 * downAfter)
		p.master.restart(fromSnapshot)
		p.run(5 * time.Second)
		// It crashes, and its snapshot is from a moment with few keys.
		p.proxied = false
		p.master.writes = slices.Clip(p.master.writes[:len(p.master.writes)-3*lostTail])
		p.master.deleted = len(p.master.writes) - 2
		p.master.restart(fromSnapshot)
		p.throughout(5*time.Second, p.noPromotion)
		p.keepsWhatItHas(p.master, 0)
	})
}

func TestMasterThatIsStillEmptyGivesWayToItsPredecessor(t *testing.T) {
	script(t, oneReplica, func(p *play) {
		p.failOverForGood(false)
		p.proxied = false
		p.first.restart(empty)
		p.within(time.Second, p.serves(p.first))
		p.master.restart(fromLog)
		p.keepsWhatItHas(p.master, 2*downAfter)
	})
}

func TestStaleReplicaDoesNotReplaceAMasterWithFilesForItsKeysAlone(t *testing.T) {
	for name, restart := range map[string]func(p *play){
		"a snapshot from a moment with few keys": func(p *play) {
			p.master.writes = slices.Clip(p.master.writes[:len(p.master.writes)-lostTail])
			p.master.deleted = len(p.master.writes) - 2
			p.master.restart(fromSnapshot)
		},
		"an append-only file that has just been rewritten": func(p *play) {
			p.master.writes = slices.Clip(p.master.writes[len(p.master.writes)-2:])
			p.master.restart(fromLog)
		},
	} {
		for voters, meanwhile := range map[string]func(*play){"old voters": func(*play) {}, "new voters": (*play).restartVoters} {
			t.Run(name+", "+voters, func(t *testing.T) {
				script(t, oneReplica, func(p *play) {
					p.master.appendOnly = strings.Contains(name, "append-only")
					p.first.restart(fromLog)
					p.first.shutOut = true
					meanwhile(p)
					p.run(25 * downAfter)
					restart(p)
					p.throughout(5*time.Second, p.noPromotion)
					p.within(0, p.serves(p.master))
				})
			})
		}
	}
}
