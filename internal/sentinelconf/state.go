package sentinelconf

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"
)

const idLength = 40

// canonicalName maps the old spellings, and Valkey's, to those that Redis 7.0 writes.
func canonicalName(name string) string {
	name = strings.ToLower(name)
	switch name {
	case "known-slave":
		return "known-replica"
	case "primary-reboot-down-after-period":
		return "master-reboot-down-after-period"
	}
	return name
}

func (s *State) setters() map[string]setter {
	return map[string]setter{
		"myid":                  s.setMyID,
		"current-epoch":         epoch(&s.CurrentEpoch),
		"announce-ip":           text(&s.AnnounceIP),
		"announce-port":         integer(&s.AnnouncePort, 0, maxPort),
		"sentinel-user":         text(&s.SentinelUser),
		"sentinel-pass":         text(&s.SentinelPass),
		"deny-scripts-reconfig": either(&s.AllowScriptsReconfig, "no", "yes"),
		"resolve-hostnames":     yesNo(&s.ResolveHostnames),
		"announce-hostnames":    yesNo(&s.AnnounceHostnames),
	}
}

func (p *parser) masterSetters(m *Master) map[string]setter {
	return map[string]setter{
		"down-after-milliseconds":         duration(&m.DownAfter, time.Millisecond, 1),
		"failover-timeout":                duration(&m.FailoverTimeout, time.Millisecond, 1),
		"master-reboot-down-after-period": duration(&m.RebootDownAfter, time.Millisecond, 0),
		"parallel-syncs":                  integer(&m.ParallelSyncs, 0, math.MaxInt32),
		"auth-user":                       text(&m.AuthUser),
		"auth-pass":                       text(&m.AuthPass),
		"notification-script":             p.script(&m.NotificationScript),
		"client-reconfig-script":          p.script(&m.ClientReconfigScript),
		"config-epoch":                    epoch(&m.ConfigEpoch),
		"leader-epoch":                    epoch(&m.LeaderEpoch),
	}
}

// applySentinelLines makes stock's three passes: globals, monitor lines, then the rest.
func (p *parser) applySentinelLines() error {
	state := &p.file.State
	globals := state.setters()
	pass := func(d directive) int {
		switch {
		case globals[d.name] != nil:
			return 0
		case d.name == "monitor":
			return 1
		}
		return 2
	}
	slices.SortStableFunc(p.sentinelLines, func(a, b directive) int { return pass(a) - pass(b) })
	for _, d := range p.sentinelLines {
		var err error
		switch pass(d) {
		case 0:
			err = globals[d.name].apply(d.args)
		case 1:
			err = state.monitor(d.args)
		default:
			err = p.applyMasterLine(d)
		}
		if err != nil {
			d.name = "sentinel " + d.name
			return d.blame(err)
		}
	}
	for i := range state.Masters {
		m := &state.Masters[i]
		m.Replicas, m.Peers = m.distinctReplicas(), m.distinctPeers(state.MyID)
		state.CurrentEpoch = max(state.CurrentEpoch, m.ConfigEpoch)
	}
	for _, words := range p.extras {
		if m := state.Master(words[0]); m != nil {
			put(&m.Extra, words[1], words[2])
		}
	}
	return nil
}

// Master returns the master of that name, or nil.
func (s *State) Master(name string) *Master {
	for i := range s.Masters {
		if s.Masters[i].Name == name {
			return &s.Masters[i]
		}
	}
	return nil
}

func (s *State) setMyID(id string) error {
	if len(id) != idLength {
		return fmt.Errorf("an ID has %d characters", idLength)
	}
	s.MyID = id
	return nil
}

func (s *State) monitor(args []string) error {
	if len(args) != 4 {
		return fmt.Errorf("%w: expected a name, a host, a port and a quorum", errArgumentCount)
	}
	if s.Master(args[0]) != nil {
		return fmt.Errorf("duplicate master name %q", args[0])
	}
	addr, err := s.parseAddr(args[1], args[2])
	if err != nil {
		return err
	}
	m := NewMaster(args[0], addr, 0)
	if err := integer(&m.Quorum, 1, math.MaxInt32)(args[3]); err != nil {
		return fmt.Errorf("quorum: %w", err)
	}
	s.Masters = append(s.Masters, m)
	return nil
}

func (s *State) parseAddr(host, port string) (Addr, error) {
	addr := Addr{Host: host}
	if err := integer(&addr.Port, 0, maxPort)(port); err != nil {
		return addr, fmt.Errorf("port: %w", err)
	}
	if !s.ResolveHostnames && !addr.isIP() {
		return addr, fmt.Errorf("%q is not an IP address; a name needs `sentinel resolve-hostnames yes`", host)
	}
	return addr, nil
}

func (a Addr) isIP() bool {
	_, err := netip.ParseAddr(a.Host)
	return err == nil
}

func (p *parser) applyMasterLine(d directive) error {
	state := &p.file.State
	apply := map[string]func(*Master, []string) error{
		"known-replica":  state.addReplica,
		"known-sentinel": state.addPeer,
		"rename-command": (*Master).renameCommand,
	}[d.name]
	if apply == nil {
		if p.masterSetters(&Master{})[d.name] == nil {
			return errors.New("unknown directive")
		}
		apply = func(m *Master, args []string) error { return p.masterSetters(m)[d.name].apply(args) }
	}
	if len(d.args) < 2 {
		return fmt.Errorf("%w: expected a master's name and a value", errArgumentCount)
	}
	m := state.Master(d.args[0])
	if m == nil {
		return errors.New("names a master that no `sentinel monitor` line defines")
	}
	return apply(m, d.args[1:])
}

func (s *State) addReplica(m *Master, args []string) error {
	if len(args) != 2 {
		return errArgumentCount
	}
	addr, err := s.parseAddr(args[0], args[1])
	m.Replicas = append(m.Replicas, addr)
	return err
}

func (s *State) addPeer(m *Master, args []string) error {
	if len(args) == 2 {
		return nil // An old form without the ID, which stock skips too.
	}
	if len(args) != 3 {
		return errArgumentCount
	}
	addr, err := s.parseAddr(args[0], args[1])
	m.Peers = append(m.Peers, Peer{ID: args[2], Addr: addr})
	return err
}

func (m *Master) renameCommand(args []string) error {
	if len(args) != 2 {
		return errArgumentCount
	}
	name := strings.ToUpper(args[0])
	if earlier, ok := m.RenamedCommands[name]; ok && earlier != args[1] {
		return fmt.Errorf("%q is renamed twice", name)
	}
	put(&m.RenamedCommands, name, args[1])
	return nil
}

func (p *parser) script(field *string) setter {
	return func(path string) error {
		if !IsExecutable(p.file.Server.Resolve(path)) {
			return fmt.Errorf("script %q is missing or not executable", path)
		}
		*field = path
		return nil
	}
}

// IsExecutable reports whether path may be used as a script.
func IsExecutable(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular() && info.Mode()&0o111 != 0
}

func (a Addr) same(b Addr) bool { return a.Port == b.Port && strings.EqualFold(a.Host, b.Host) }

func (m *Master) distinctReplicas() []Addr {
	var replicas []Addr
	for _, addr := range m.Replicas {
		if !addr.same(m.Addr) && !slices.ContainsFunc(replicas, addr.same) {
			replicas = append(replicas, addr)
		}
	}
	return replicas
}

func (m *Master) distinctPeers(myID string) []Peer {
	var peers []Peer
	for _, peer := range m.Peers {
		sameID := func(other Peer) bool { return other.ID == peer.ID }
		if peer.ID != myID && !slices.ContainsFunc(peers, sameID) {
			peers = append(peers, peer)
		}
	}
	return peers
}
