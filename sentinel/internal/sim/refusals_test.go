package sim

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

var refusals = map[string]string{"MISCONF": cannotSave, "BUSY": busy, "maxclients": full, "password": newPassword}

func TestNodesThatAllRefuseKeepTheirMaster(t *testing.T) {
	for name, refusal := range refusals {
		t.Run(name, func(t *testing.T) {
			script(t, func(l *layout) { l.observers, l.settings.RequireMajority = 1, true }, func(p *play) {
				for _, n := range p.group.nodes {
					n.refusal = refusal
					n.closeClients()
				}
				p.run(2 * downAfter)
				dials := p.sentinels[0].dials
				p.throughout(10*time.Second, p.serves(p.master))
				dials = p.sentinels[0].dials - dials
				p.require(dials <= 2*10*len(p.group.nodes)+3, "%d dials in ten seconds", dials)
				p.within(0, p.saw("node-refuses #"+p.master.addr().String()+" answers: "+refusal))
				p.require(p.sentinels[0].routes[p.group.name].Refusal == refusal, "the data path is not told")
				p.require(p.sentinels[0].core.Epoch() == 0, "an election was held")

				for _, n := range p.group.nodes {
					n.refusal = ""
				}
				p.within(8*time.Second, p.saw("-alarm master "+p.group.name+" "+p.master.ip+" 6379 node-refuses"))
				p.within(0, p.converged)
			})
		})
	}
}

func TestMasterThatCannotSaveGivesWayToAReplicaThatCan(t *testing.T) {
	script(t, nil, func(p *play) {
		p.master.refusal, p.first.refusal, p.first.priority = cannotSave, cannotSave, 1
		p.within(2*downAfter, p.serves(p.second))
		p.within(downAfter, p.converged)
	})
}

func TestReplicaThatCannotSaveIsBetterThanNoMaster(t *testing.T) {
	script(t, nil, func(p *play) {
		p.first.refusal, p.second.refusal = cannotSave, cannotSave
		p.run(2 * downAfter)
		p.master.kill()
		p.within(2*downAfter, p.serves(p.first, p.second))
		p.run(10 * downAfter)
		p.require(p.history.counts.promotions == 1, "%d promotions", p.history.counts.promotions)
	})
}

// Such a master serves its other clients, and could not be demoted.
func TestMasterThatShutsOutOnlyTheSentinelsIsReplacedOnceItLosesItsReplicas(t *testing.T) {
	for _, name := range []string{"maxclients", "password"} {
		t.Run(name, func(t *testing.T) {
			script(t, nil, func(p *play) {
				p.master.refusal = refusals[name]
				p.master.closeClients()
				p.throughout(10*time.Second, p.noPromotion)
				p.within(0, p.serves(p.master))
				for _, n := range p.group.nodes[1:] {
					n.unlink()
					n.connectAt = time.Hour
				}
				p.within(2*downAfter, p.serves(p.first, p.second))
			})
		})
	}
}

func TestMasterThatFreezesAfterRefusingIsDown(t *testing.T) {
	script(t, nil, func(p *play) {
		for _, n := range p.group.nodes {
			n.refusal = busy
		}
		p.run(2 * downAfter)
		p.master.frozen = true
		p.within(2*downAfter, func() error {
			if p.sentinels[0].status().State != topology.MasterDown {
				return errors.New("the master is not down")
			}
			return nil
		})
	})
}

func TestNewPasswordIsNoticedThoughTheLinksOutliveIt(t *testing.T) {
	script(t, nil, func(p *play) {
		for _, n := range p.group.nodes {
			n.refusal = newPassword
		}
		p.require(p.sentinels[0].failover(p.group, p.first.addr()) == nil, "the switchover was refused")
		p.within(time.Second, p.serves(p.first))
		p.run(1100 * time.Millisecond)
		for _, s := range p.sentinels {
			p.require(strings.HasPrefix(s.status().Refusal, "WRONGPASS"), "%s shows %+v", s.ip, s.status())
		}
	})
}

func TestOneSlowCommandCausesOneFailover(t *testing.T) {
	script(t, nil, func(p *play) {
		p.freeze(p.master.host, 1700*time.Millisecond)
		p.run(20 * time.Second)
		p.require(p.history.counts.promotions == 1, "%d promotions", p.history.counts.promotions)
		p.within(0, p.converged)
	})
}
