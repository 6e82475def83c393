package sentinelconf

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
)

// entry is one line that a rewrite wants in the file.
type entry struct {
	words []string
	// isDefault marks a line that is written only in the place of an older one.
	isDefault bool
}

type entries []entry

func (e *entries) add(isDefault bool, words ...string) {
	*e = append(*e, entry{words: append([]string{"sentinel"}, words...), isDefault: isDefault})
}

// addText leaves the line out if its last word is empty.
func (e *entries) addText(words ...string) {
	if words[len(words)-1] != "" {
		e.add(false, words...)
	}
}

func (s *State) entries() entries {
	var e entries
	// A file that holds a name loads only with resolve-hostnames on.
	resolve := s.ResolveHostnames || slices.ContainsFunc(s.Masters, Master.hasHostname)
	e.addText("myid", s.MyID)
	e.add(!s.AllowScriptsReconfig, "deny-scripts-reconfig", formatBool(!s.AllowScriptsReconfig))
	e.add(!resolve, "resolve-hostnames", formatBool(resolve))
	e.add(!s.AnnounceHostnames, "announce-hostnames", formatBool(s.AnnounceHostnames))
	e.addText("announce-ip", s.AnnounceIP)
	e.add(s.AnnouncePort == 0, "announce-port", strconv.Itoa(s.AnnouncePort))
	e.addText("sentinel-user", s.SentinelUser)
	e.addText("sentinel-pass", s.SentinelPass)
	e.add(false, "current-epoch", strconv.FormatUint(s.CurrentEpoch, 10))
	for i := range s.Masters {
		e.addSettings(&s.Masters[i])
		e.addKnowledge(&s.Masters[i], s.MyID)
	}
	return e
}

func (e *entries) addSettings(m *Master) {
	e.add(false, "monitor", m.Name, m.Addr.Host, strconv.Itoa(m.Addr.Port), strconv.Itoa(max(m.Quorum, 1)))
	e.add(m.DownAfter == DefaultDownAfter, "down-after-milliseconds", m.Name, formatMillis(m.DownAfter, 1))
	e.add(m.FailoverTimeout == DefaultFailoverTimeout, "failover-timeout", m.Name, formatMillis(m.FailoverTimeout, 1))
	e.add(m.ParallelSyncs == DefaultParallelSyncs, "parallel-syncs", m.Name, strconv.Itoa(m.ParallelSyncs))
	e.add(m.RebootDownAfter == 0, "master-reboot-down-after-period", m.Name, formatMillis(m.RebootDownAfter, 0))
	e.addText("notification-script", m.Name, m.NotificationScript)
	e.addText("client-reconfig-script", m.Name, m.ClientReconfigScript)
	e.addText("auth-user", m.Name, m.AuthUser)
	e.addText("auth-pass", m.Name, m.AuthPass)
	for _, name := range slices.Sorted(maps.Keys(m.RenamedCommands)) {
		e.add(false, "rename-command", m.Name, name, m.RenamedCommands[name])
	}
}

func (e *entries) addKnowledge(m *Master, myID string) {
	e.add(false, "config-epoch", m.Name, strconv.FormatUint(m.ConfigEpoch, 10))
	e.add(false, "leader-epoch", m.Name, strconv.FormatUint(m.LeaderEpoch, 10))
	for _, addr := range m.distinctReplicas() {
		e.add(false, "known-replica", m.Name, addr.Host, strconv.Itoa(addr.Port))
	}
	for _, peer := range m.distinctPeers(myID) {
		e.add(false, "known-sentinel", m.Name, peer.Addr.Host, strconv.Itoa(peer.Addr.Port), peer.ID)
	}
	for _, key := range slices.Sorted(maps.Keys(m.Extra)) {
		*e = append(*e, entry{words: []string{extraMark, "master", m.Name, key, m.Extra[key]}})
	}
}

func (m Master) hasHostname() bool {
	return !m.Addr.isIP() ||
		slices.ContainsFunc(m.Replicas, func(addr Addr) bool { return !addr.isIP() }) ||
		slices.ContainsFunc(m.Peers, func(peer Peer) bool { return !peer.Addr.isIP() })
}

func formatBool(value bool) string {
	if value {
		return "yes"
	}
	return "no"
}

func formatMillis(d time.Duration, lowest int64) string {
	return strconv.FormatInt(max(d.Milliseconds(), lowest), 10)
}

// slot names the places in a file that a line may take over: those of the same directive and,
// where it has one, the same master.
type slot struct{ directive, master string }

func slotOf(words []string) slot {
	first := strings.ToLower(words[0])
	switch {
	case first != "sentinel" || len(words) < 2:
		return slot{directive: first}
	case len(words) <= 3:
		return slot{directive: "sentinel " + canonicalName(words[1])}
	}
	return slot{directive: "sentinel " + canonicalName(words[1]), master: words[2]}
}
