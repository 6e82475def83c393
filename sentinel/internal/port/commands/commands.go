// Package commands holds the commands of the Sentinel port that read or change the core.
// It owns their syntax and their replies, and keeps no state. It calls packages port, wire and
// scripts, and reaches the core only through Driver.Do.
package commands

import (
	"context"
	"errors"
	"net/netip"

	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/scripts"
)

// ErrSaveFailed is what Driver.Do returns when a change stands but is not on the disk.
const ErrSaveFailed port.Error = "ERR Failed to save config file. Check server logs."

const errNoSuchMaster port.Error = "ERR No such master with that name"

// Driver is the way to the core.
type Driver struct {
	// Do runs a function on the core, and returns once its changes are saved.
	Do      func(context.Context, func(*core.Core)) error
	Lookup  func(ctx context.Context, host string) (netip.Addr, error)
	Scripts *scripts.Runner
	// LogLevel and SetLogLevel use Redis's names. SetLogLevel must not block.
	LogLevel    func() string
	SetLogLevel func(string) error
}

// Commands returns SENTINEL, PUBLISH and ROLE.
func (d *Driver) Commands() []*port.Command {
	subcommands := append(d.queries(), d.changes()...)
	for _, sub := range subcommands {
		sub.Flags = "admin"
	}
	return []*port.Command{
		{
			Name: "sentinel", Arity: -2, Flags: "admin", Subcommands: append(subcommands, valkeyAliases(subcommands)...),
			Summary: "Ask about the monitored masters, and manage them.",
		},
		{
			Name: "publish", Arity: 3, Flags: "pubsub loading stale fast", Run: d.publish,
			Summary: "Take a hello from another Sentinel.",
		},
		{
			Name: "role", Arity: 1, Flags: "noscript loading stale fast", Categories: "admin dangerous", Run: d.onCore(role),
			Summary: "Say that this is a Sentinel, and name its masters.",
		},
	}
}

func (d *Driver) queries() []*port.Command {
	const name = "<master>"
	return []*port.Command{
		{Name: "ckquorum", Arity: 3, Run: d.onMaster(checkQuorum), Usage: name, Summary: "Say whether enough Sentinels are up to fail over."},
		{Name: "get-master-addr-by-name", Arity: 3, Run: d.onCore(masterAddr), Usage: name, Summary: "Show a master's host and port."},
		{Name: "info-cache", Arity: -3, Run: d.onCore(infoCache), Usage: name + " ...", Summary: "Show the latest INFO of a master and its replicas."},
		{Name: "master", Arity: 3, Run: d.onMaster(master), Usage: name, Summary: "Describe one master."},
		{Name: "masters", Arity: 2, Run: d.onCore(masters), Summary: "Describe every master."},
		{Name: "myid", Arity: 2, Run: d.onCore(myID), Summary: "Show this Sentinel's ID."},
		{Name: "pending-scripts", Arity: 2, Run: d.pendingScripts, Summary: "Describe the scripts that run or wait."},
		{Name: "replicas", Arity: 3, Run: d.onCore(replicas), Usage: name, Summary: "Describe a master's replicas."},
		{Name: "sentinels", Arity: 3, Run: d.onCore(peers), Usage: name, Summary: "Describe the other Sentinels of a master."},
		{Name: "slaves", Arity: 3, Run: d.onCore(replicas), Usage: name, Summary: "The same as REPLICAS."},
	}
}

func (d *Driver) changes() []*port.Command {
	const name, vote = "<master>", "is-master-down-by-addr"
	return []*port.Command{
		{Name: "config", Arity: -3, Run: d.onCore(d.config), Usage: "(GET <pattern> ... | SET <option> <value> ...)", Summary: "Show or change the settings that all masters share."},
		{Name: "debug", Arity: -2, Run: d.onCore(d.debug), Usage: "[<timer> <milliseconds> ...]", Summary: "Show or change the timers, until the next restart."},
		{Name: "exchange", Arity: -2, RunBatch: d.exchange, Like: vote, Usage: "[<arg> ...]", Summary: "Used between sentinel-proxy processes."},
		{Name: "failover", Arity: -3, Run: d.onCore(failover), Usage: name + " [TO <host> <port>]", Summary: "Hand over to the best replica, or to the one named."},
		{Name: "flushconfig", Arity: 2, Run: d.onCore(flush), Summary: "Save the state now."},
		{Name: "forget", Arity: -5, Run: d.onCore(forget), Like: "reset", Usage: name + " (SENTINEL <id> | SENTINEL <host> <port> | REPLICA <host> <port>)", Summary: "Forget one Sentinel or replica that is down."},
		{Name: vote, Arity: 6, RunBatch: d.vote, Usage: "<host> <port> <epoch> (<id>|*)", Summary: "Say whether a master is down and, given an ID, vote."},
		{Name: "monitor", Arity: 6, Run: d.monitor, Usage: name + " <host> <port> <quorum>", Summary: "Start to watch a master."},
		{Name: "remove", Arity: 3, Run: d.onCore(remove), Usage: name, Summary: "Stop watching a master."},
		{Name: "reset", Arity: 3, Run: d.onCore(reset), Usage: "<pattern>", Summary: "Forget the replicas and Sentinels of the masters that match."},
		{Name: "set", Arity: -5, Run: d.onMaster(set), Usage: name + " <option> <value> ...", Summary: "Change a master's settings."},
		{Name: "simulate-failure", Arity: -3, Run: d.onCore(simulateFailure), Usage: "(CRASH-AFTER-ELECTION|CRASH-AFTER-PROMOTION|HELP) ...", Summary: "Make the process exit in its next failover."},
	}
}

func valkeyAliases(subcommands []*port.Command) []*port.Command {
	names := map[string]string{
		"master": "primary", "masters": "primaries",
		"get-master-addr-by-name": "get-primary-addr-by-name", "is-master-down-by-addr": "is-primary-down-by-addr",
	}
	var aliases []*port.Command
	for _, sub := range subcommands {
		if name, ok := names[sub.Name]; ok {
			alias := *sub
			alias.Name, alias.Like = name, sub.Name
			aliases = append(aliases, &alias)
		}
	}
	return aliases
}

// onCore makes a command of a function that runs on the core, and so must not block.
func (d *Driver) onCore(run func(*core.Core, *port.Call) error) func(*port.Call) error {
	return func(call *port.Call) error {
		var refusal error
		// Do can give up, as at shutdown, while the function is still running. So refusal is read
		// only after a success or a failed save, both of which mean that the function has returned.
		switch err := d.Do(call.Context, func(c *core.Core) { refusal = run(c, call) }); {
		case err != nil && (!errors.Is(err, ErrSaveFailed) || refusal == nil):
			return err
		case errors.Is(refusal, core.ErrNoSuchMaster):
			return errNoSuchMaster
		}
		return refusal
	}
}

// onMaster is onCore for a subcommand whose first argument names a master.
func (d *Driver) onMaster(run func(*core.Core, *port.Call, core.MasterView) error) func(*port.Call) error {
	return d.onCore(func(c *core.Core, call *port.Call) error {
		m, ok := c.Master(call.Args[2])
		if !ok {
			return errNoSuchMaster
		}
		return run(c, call, m)
	})
}
