package commands

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port"
)

func myID(c *core.Core, call *port.Call) error {
	call.Bulk(c.ID())
	return nil
}

func role(c *core.Core, call *port.Call) error {
	var names []string
	for _, m := range c.Masters() {
		names = append(names, m.Name)
	}
	call.Array(2)
	call.Bulk("sentinel")
	call.Strings(names...)
	return nil
}

func masterAddr(c *core.Core, call *port.Call) error {
	if m, ok := c.Master(call.Args[2]); ok {
		call.Strings(m.Addr.Host, strconv.Itoa(m.Addr.Port))
	} else {
		call.NullArray()
	}
	return nil
}

func master(_ *core.Core, call *port.Call, m core.MasterView) error {
	call.StringMap(masterFields(&m)...)
	return nil
}

func describeAll[View any](call *port.Call, views []View, describe func(*View) fields) error {
	call.Array(len(views))
	for i := range views {
		call.StringMap(describe(&views[i])...)
	}
	return nil
}

func masters(c *core.Core, call *port.Call) error {
	return describeAll(call, c.Masters(), masterFields)
}

func replicas(c *core.Core, call *port.Call) error {
	views, ok := c.Replicas(call.Args[2])
	if !ok {
		return errNoSuchMaster
	}
	return describeAll(call, slices.DeleteFunc(views, func(v core.ReplicaView) bool { return !v.Announced }), replicaFields)
}

func peers(c *core.Core, call *port.Call) error {
	views, ok := c.Peers(call.Args[2])
	if !ok {
		return errNoSuchMaster
	}
	return describeAll(call, views, peerFields)
}

func checkQuorum(_ *core.Core, call *port.Call, m core.MasterView) error {
	const lacking = "Not enough available Sentinels to reach the "
	var faults []string
	if m.UsableVoters < m.Quorum {
		faults = append(faults, lacking+"specified quorum for this master")
	}
	if m.UsableVoters < m.Majority {
		faults = append(faults, lacking+"majority and authorize a failover")
	}
	if len(faults) > 0 {
		return port.Error(fmt.Sprintf("NOQUORUM %d usable Sentinels. %s", m.UsableVoters, strings.Join(faults, ". ")))
	}
	call.Status(fmt.Sprintf("OK %d usable Sentinels. Quorum and failover authorization can be reached", m.UsableVoters))
	return nil
}

func infoCache(c *core.Core, call *port.Call) error {
	var named []core.MasterView
	for _, name := range slices.Compact(slices.Sorted(slices.Values(call.Args[2:]))) {
		if m, ok := c.Master(name); ok {
			named = append(named, m)
		}
	}
	add := func(node *core.NodeView) {
		call.Array(2)
		call.Int(node.InfoRefresh.Milliseconds())
		call.BulkOrNull(node.Info)
	}
	call.Array(2 * len(named))
	for _, m := range named {
		views, _ := c.Replicas(m.Name)
		call.Bulk(m.Name)
		call.Array(1 + len(views))
		add(&m.NodeView)
		for i := range views {
			add(&views[i].NodeView)
		}
	}
	return nil
}

func (d *Driver) pendingScripts(call *port.Call) error {
	jobs := d.Scripts.Pending()
	call.Array(len(jobs))
	for _, job := range jobs {
		flags, timeKey, elapsed := "scheduled", "run-delay", max(time.Until(job.Start), 0)
		if job.Running {
			flags, timeKey, elapsed = "running", "run-time", time.Since(job.Start)
		}
		f := fields{"flags", flags}
		f.number("pid", job.PID)
		f.millis(timeKey, elapsed)
		f.number("retry-num", job.Runs)
		call.Map(1 + len(f)/2)
		call.Bulk("argv")
		call.Strings(job.Argv...)
		call.Bulk(f...)
	}
	return nil
}

// Info returns the lines of INFO's Sentinel section.
func (d *Driver) Info(ctx context.Context) ([]string, error) {
	var lines []string
	if err := d.Do(ctx, func(c *core.Core) { lines = d.info(c) }); err != nil {
		return nil, err
	}
	return lines, nil
}

func (d *Driver) info(c *core.Core) []string {
	views, jobs, running := c.Masters(), d.Scripts.Pending(), 0
	for _, job := range jobs {
		running += oneIf(job.Running)
	}
	since, tilted := c.Tilt()
	if !tilted {
		since = -time.Second
	}
	lines := []string{
		fmt.Sprintf("sentinel_masters:%d", len(views)),
		fmt.Sprintf("sentinel_tilt:%d", oneIf(tilted)),
		fmt.Sprintf("sentinel_tilt_since_seconds:%d", since/time.Second),
		fmt.Sprintf("sentinel_running_scripts:%d", running),
		fmt.Sprintf("sentinel_scripts_queue_length:%d", len(jobs)),
		fmt.Sprintf("sentinel_simulate_failure_flags:%d", c.CrashPoints()),
	}
	for i, m := range views {
		status := "ok"
		if m.ODown {
			status = "odown"
		} else if m.SDown {
			status = "sdown"
		}
		lines = append(lines, fmt.Sprintf("master%d:name=%s,status=%s,address=%s:%d,slaves=%d,sentinels=%d",
			i, m.Name, status, m.Addr.Host, m.Addr.Port, m.NumReplicas, m.NumPeers+oneIf(c.IsVoter())))
	}
	return lines
}
