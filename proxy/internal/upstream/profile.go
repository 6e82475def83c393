package upstream

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/nodeconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

const (
	// blindHeartbeat is for a node that does not tell its idle timeout. It outlasts even the shortest.
	blindHeartbeat  = 500 * time.Millisecond
	beatsPerTimeout = 3
)

var routingSettings = []string{
	"timeout", "maxmemory-clients", "client-output-buffer-limit", "min-replicas-to-write",
	"replica-read-only", "replica-ignore-maxmemory", "appendfsync", "no-appendfsync-on-rewrite", "lua-time-limit",
}

// profile is what a node's version and settings mean for routing, at one moment.
type profile struct {
	// release is the server's name with its major and minor version.
	release string
	// modules holds each one's version by its name.
	modules map[string]string
	// settings is nil if the node would not tell.
	settings map[string]string
	// hasClosedForSize stands in for the settings: the node has closed a connection for its replies.
	hasClosedForSize      bool
	maxMemory, usedMemory int64
	evictionPolicy        string
	clock                 nodeconf.Clock
}

// profiler reads one node's profile, again and again.
type profiler struct {
	node *Node
	// configDue is when to ask again after CONFIG was refused. Each refusal lands in the ACL log.
	configDue time.Time
	// oneByOne is true of a server before 7.0, whose CONFIG GET takes one name.
	oneByOne bool
}

func (p *profiler) read() (*profile, error) {
	asked := time.Now()
	server, err := p.info("server")
	if err != nil {
		return nil, err
	}
	found := &profile{release: releaseOf(server), clock: nodeconf.ReadClock(server, asked)}
	memory, err := p.info("memory")
	if err != nil {
		return nil, err
	}
	found.maxMemory, found.evictionPolicy = memory.Int("maxmemory"), memory.Text("maxmemory_policy")
	found.usedMemory = memory.Int("used_memory")
	modules, err := p.info("modules")
	if err != nil {
		return nil, err
	}
	found.modules = modulesOf(modules)
	found.settings, err = p.settings()
	if err != nil || found.settings != nil {
		return found, err
	}
	stats, err := p.info("stats")
	found.hasClosedForSize = stats.Int("evicted_clients")+stats.Int("client_output_buffer_limit_disconnections") > 0
	return found, err
}

func (p *profiler) info(section string) (redisconn.Info, error) {
	answer, err := p.node.do("INFO", section)
	if answer.IsError() {
		err = refusedError(answer)
	}
	return answer.Text(), err
}

func (p *profiler) settings() (map[string]string, error) {
	if time.Now().Before(p.configDue) {
		return nil, nil
	}
	names := slices.Concat(routingSettings, nodeconf.ResultSettings)
	perCall, settings := len(names), map[string]string{}
	if p.oneByOne {
		perCall = 1
	}
	for some := range slices.Chunk(names, perCall) {
		answer, err := p.node.do(append([]string{"CONFIG", "GET"}, some...)...)
		switch {
		case err != nil:
			return nil, err
		case answer.HasCode("BUSY"):
			return nil, refusedError(answer)
		case !p.oneByOne && strings.Contains(string(answer), "wrong number of arguments"):
			p.oneByOne = true
			return p.settings()
		case answer.IsError():
			p.configDue = time.Now().Add(deniedInterval)
			return nil, nil
		}
		addSettings(settings, answer)
	}
	return settings, nil
}

func addSettings(settings map[string]string, answer resp.Value) {
	for pair := range slices.Chunk(answer.Elements(), 2) {
		settings[string(pair[0].Text())] = string(pair[len(pair)-1].Text())
	}
}

func releaseOf(server redisconn.Info) string {
	name, version := server.Server()
	return name + " " + version[:max(strings.LastIndexByte(version, '.'), 0)]
}

func modulesOf(info redisconn.Info) map[string]string {
	modules := map[string]string{}
	for line := range strings.Lines(string(info)) {
		if fields, ok := strings.CutPrefix(line, "module:name="); ok {
			name, fields, _ := strings.Cut(fields, ",ver=")
			modules[name], _, _ = strings.Cut(fields, ",")
		}
	}
	return modules
}

func (p *profile) number(setting string) int {
	n, _ := strconv.Atoi(p.settings[setting])
	return n
}

// heartbeat is how often an idle link must speak, or zero.
func (p *profile) heartbeat() time.Duration {
	if p.settings == nil {
		return blindHeartbeat
	}
	return time.Duration(p.number("timeout")) * time.Second / beatsPerTimeout
}

// longestCalmGap is the longest time between two readings in which the master cannot have begun to say
// BUSY. It also bounds how long a change of its rules can go unseen. p may be nil.
func (p *profile) longestCalmGap() time.Duration {
	const longest, whenUnknown = 2 * time.Second, 3 * idleReading
	if !p.tellsSettings() {
		return whenUnknown
	}
	if p.number("lua-time-limit") <= 0 {
		return longest
	}
	return min(time.Duration(p.number("lua-time-limit"))*time.Millisecond, longest)
}

func (p *profile) tellsSettings() bool { return p != nil && p.settings != nil }

// MayRefuseToQueue reports whether the master may be about to run out of memory. Before Redis 7.2 it then
// queues no command at all in a transaction, not even a beacon.
func (t *Term) MayRefuseToQueue() bool {
	p := t.profile.Load()
	nearlyFull := p != nil && p.maxMemory > 0 && 5*p.usedMemory > 4*p.maxMemory
	return nearlyFull && !t.Master.Modern && !strings.HasPrefix(p.evictionPolicy, "allkeys")
}

func (p *profile) evictsByUse() bool {
	return p.maxMemory > 0 && (strings.HasSuffix(p.evictionPolicy, "lru") || strings.HasSuffix(p.evictionPolicy, "lfu"))
}

// limitsReplies reports whether the node closes a connection whose replies take too much memory.
func (p *profile) limitsReplies() bool {
	return p.hasClosedForSize ||
		nodeconf.LimitsAllClients(p.settings["maxmemory-clients"]) || nodeconf.LimitsEachClient(p.settings["client-output-buffer-limit"])
}

func (p *profile) writableAsReplica() bool { return p.settings["replica-read-only"] == "no" }

// differenceFrom says why a replica with this profile may answer a read otherwise than the master.
// It returns "" if there is no such reason.
func (p *profile) differenceFrom(master *profile) string {
	switch {
	case p.release != master.release:
		return fmt.Sprintf("it runs %s, and the master %s", p.release, master.release)
	case p.clock.Skew(master.clock) > nodeconf.MaxClockSkew:
		return fmt.Sprintf("its clock is more than %v off the master's, so keys expire there at another time", nodeconf.MaxClockSkew)
	case nodeconf.EvictsAsReplica(p.maxMemory, p.evictionPolicy, p.settings["replica-ignore-maxmemory"]):
		return "it evicts keys by itself (replica-ignore-maxmemory no)"
	}
	for _, name := range slices.Sorted(maps.Keys(master.modules)) {
		if p.modules[name] != master.modules[name] {
			return fmt.Sprintf("it lacks the master's version of the module %q", name)
		}
	}
	for _, name := range nodeconf.ResultSettings {
		if p.settings != nil && master.settings != nil && p.settings[name] != master.settings[name] {
			return "its " + name + " differs from the master's"
		}
	}
	return ""
}
