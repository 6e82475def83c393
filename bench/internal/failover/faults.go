package failover

import (
	"context"
	"errors"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/launch"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
)

// cutLength is how long replication is cut before the master is killed.
const cutLength = 500 * time.Millisecond

// fault is one way to disturb a deployment. Only inject is required.
type fault struct {
	name, about string
	// prepare runs cutLength before inject, and heal once the deployment has recovered.
	prepare, inject, heal func(*deployment, context.Context) error
	// relayed puts a relay in front of the master.
	relayed     bool
	keepsMaster bool
	needsStock  bool
	// optional faults run only when they are asked for.
	optional bool
}

func (f fault) String() string { return f.name }

var faults = []fault{
	{name: "kill", about: "The master is killed", inject: (*deployment).killMaster},
	{name: "freeze", about: "The master freezes", inject: (*deployment).freezeMaster},
	{
		name: "partition", about: "The master is cut off, and returns after the failover",
		relayed: true, inject: (*deployment).isolateMaster, heal: (*deployment).rejoinMaster,
	},
	{name: "switchover", about: "Planned switchover", inject: (*deployment).switchOver},
	{name: "replica-loss", about: "A replica is killed", keepsMaster: true, inject: (*deployment).killReplica},
	{
		name: "stock-failover", about: "A stock Sentinel forces a failover",
		optional: true, needsStock: true, inject: (*deployment).forceByStock,
	},
	{
		name: "cut-then-kill", about: "Replication is cut for 0.5 s, then the master is killed",
		optional: true, prepare: (*deployment).cutReplication, inject: (*deployment).killMasterAndMend,
	},
}

// FaultNames lists all faults, and those that run by default.
func FaultNames() (all, usual []string) {
	for _, f := range faults {
		if !f.optional {
			usual = append(usual, f.name)
		}
	}
	return launch.Names(faults), usual
}

func (d *deployment) killMaster(context.Context) error {
	d.master.Kill()
	return nil
}

func (d *deployment) freezeMaster(context.Context) error {
	d.master.Freeze()
	return nil
}

func (d *deployment) isolateMaster(context.Context) error {
	d.relay.Stall(localredis.Both)
	return nil
}

func (d *deployment) rejoinMaster(context.Context) error { return d.relay.Heal() }

func (d *deployment) killReplica(context.Context) error {
	d.replicas[0].Kill()
	return nil
}

func (d *deployment) switchOver(ctx context.Context) error {
	return askForFailover(ctx, d.sentinels()[0])
}

func (d *deployment) forceByStock(ctx context.Context) error { return askForFailover(ctx, d.stock[0]) }

func askForFailover(ctx context.Context, sentinel string) error {
	client, err := remote.Dialer{}.Dial(ctx, sentinel)
	if err != nil {
		return err
	}
	defer client.Close()
	_, err = client.Do("SENTINEL", "FAILOVER", masterName)
	return err
}

// cutReplication drops the replicas' links, and gives them a password with which they cannot return.
func (d *deployment) cutReplication(ctx context.Context) error {
	return errors.Join(d.setMasterAuth(ctx, "wrong"), d.master.Client.ClientKillByFilter(ctx, "TYPE", "replica").Err())
}

func (d *deployment) killMasterAndMend(ctx context.Context) error {
	d.master.Kill()
	return d.setMasterAuth(ctx, "")
}

func (d *deployment) setMasterAuth(ctx context.Context, password string) error {
	for _, replica := range d.replicas {
		if err := replica.Client.ConfigSet(ctx, "masterauth", password).Err(); err != nil {
			return err
		}
	}
	return nil
}
