package upstream

import (
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
)

// blindHeartbeat is for a master that does not tell its idle timeout.
const blindHeartbeat = 15 * time.Second

// auditMaster keeps up with those of the master's settings that bear on routing.
func (t *Term) auditMaster() {
	users := userAudit{term: t, node: t.Master}
	var configDue time.Time
	for {
		users.runIfDue()
		if time.Now().After(configDue) && !t.auditConfig() {
			configDue = time.Now().Add(deniedInterval)
		}
		t.auditEviction()
		if !sleep(t.ctx, auditInterval) {
			return
		}
		// It is a large reply, which should not compete with the commands that a failover held.
		t.auditCommands()
	}
}

// auditConfig reports false if the master does not permit it.
func (t *Term) auditConfig() (permitted bool) {
	reply, err := t.Master.do("CONFIG", "GET", "timeout")
	if err != nil || reply.HasCode("BUSY") {
		return true
	}
	const beatsPerTimeout = 3
	heartbeat := time.Duration(reply.Field("timeout").Int()) * time.Second / beatsPerTimeout
	if reply.IsError() {
		heartbeat = blindHeartbeat
	} else {
		t.upstream.Carried.refreshSettings(t.Master)
	}
	if heartbeat != t.upstream.Route().Heartbeat {
		t.upstream.updateTerm(t, func(r *Route) { r.Heartbeat = heartbeat })
	}
	return !reply.IsError()
}

func (t *Term) auditEviction() {
	reply, err := t.Master.do("INFO", "memory")
	if err != nil || reply.IsError() {
		return
	}
	info := redisconn.Info(reply.Text())
	policy := info.Text("maxmemory_policy")
	evicts := info.Int("maxmemory") > 0 && (strings.HasSuffix(policy, "lru") || strings.HasSuffix(policy, "lfu"))
	if evicts != t.upstream.Route().Evicts {
		t.upstream.updateTerm(t, func(r *Route) { r.Evicts = evicts })
	}
}

func (t *Term) auditCommands() {
	if !t.upstream.staleCommands.Swap(false) {
		return
	}
	reply, err := t.Master.do("COMMAND")
	switch {
	case err != nil || reply.HasCode("BUSY"):
		t.upstream.RefreshCommands()
	case reply.IsError():
		t.upstream.options.Log.Warn("commands that are not built in will keep their client on the master",
			"cause", string(reply.Text()), "fix", "grant +command to the proxy's user")
	default:
		table := command.Described(reply)
		t.upstream.update(func(r *Route) { r.Commands = table })
	}
}
