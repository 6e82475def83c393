package upstream

import (
	"maps"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

// auditMaster keeps up with those of the master's settings that bear on routing.
func (t *Term) auditMaster() {
	users := userAudit{term: t, node: t.Master}
	for {
		users.runIfDue()
		if wait.Sleep(t.ctx, auditInterval) != nil {
			return
		}
		t.auditProfile()
		t.functions.audit(t)
		// It is a large reply, which should not compete with the commands that a failover held.
		t.auditCommands()
	}
}

func (t *Term) auditProfile() {
	found, err := t.profiler.read()
	if err != nil {
		return
	}
	t.profile.Store(found)
	if found.settings != nil {
		t.upstream.Carried.refreshSettings(t.Master)
	}
	t.publishSettings()
}

// publishSettings updates the route if the nodes' profiles call for other settings.
func (t *Term) publishSettings() {
	if t.nodeSettings() != t.upstream.Route().Nodes {
		t.upstream.updateTerm(t, func(r *Route) { r.Nodes = t.nodeSettings() })
	}
}

// nodeSettings sums up the profiles. Without the master's, the last master's settings stay in force.
func (t *Term) nodeSettings() NodeSettings {
	master := t.profile.Load()
	if master == nil {
		return t.upstream.Route().Nodes
	}
	settings := NodeSettings{
		Evicts: master.evictsByUse(), LimitsReplies: master.limitsReplies(),
		WritableReplicas: master.writableAsReplica(), Heartbeat: master.heartbeat(),
		SyncsEveryWrite: master.settings["appendfsync"] == "always" && master.settings["no-appendfsync-on-rewrite"] == "no",
	}
	for _, replica := range t.replicaNeeds() {
		// Where the master will not tell, its replicas are the best guess.
		settings.WritableReplicas = settings.WritableReplicas || master.settings == nil && replica.writable
		if replica.heartbeat > 0 && (settings.Heartbeat == 0 || replica.heartbeat < settings.Heartbeat) {
			settings.Heartbeat = replica.heartbeat
		}
	}
	return settings
}

// replicaNeed is what one replica's settings ask of the links.
type replicaNeed struct {
	heartbeat time.Duration
	writable  bool
}

func (t *Term) replicaNeeds() map[string]replicaNeed {
	t.mu.Lock()
	defer t.mu.Unlock()
	return maps.Clone(t.needs)
}

func (t *Term) setReplicaNeed(addr string, need replicaNeed) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.needs[addr] = need
}

func (t *Term) auditCommands() {
	if !t.upstream.staleCommands.Swap(false) {
		return
	}
	answer, err := t.Master.do("COMMAND")
	switch {
	case err != nil || answer.HasCode("BUSY"):
		t.upstream.RefreshCommands()
	case answer.IsError():
		t.upstream.options.Log.Warn("commands that are not built in will keep their client on the master",
			"cause", string(answer.Text()), "fix", "grant +command to the proxy's user")
	default:
		table := command.Described(answer)
		t.upstream.update(func(r *Route) { r.setCommands(table, r.Renames) })
	}
}
