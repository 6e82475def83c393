package sentinel

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// What the state file keeps about a master beyond stock's directives.
const (
	// extraAutoQuorum marks a quorum that follows the majority of voters. The `monitor` line needs a
	// number, and this repeats it. If the two differ, somebody has since chosen a fixed quorum.
	extraAutoQuorum = "auto-quorum"
	// extraAutoDownAfter does the same for a down-after-milliseconds that nobody has chosen. The first release
	// saved its default with no mark, so a user's choice of that same value is marked chosenDownAfter.
	extraAutoDownAfter = "auto-down-after"
	extraHistory       = "history"
	extraSeen          = "seen"
	// extraIPPrefix is followed by a host name, and holds that name's last good address.
	extraIPPrefix = "ip:"
	// extraConfigured marks a master that is to be forgotten once the configuration lacks it.
	extraConfigured = "configured"
)

const (
	// firstDefaultDownAfter is the default that the first release saved, with no mark.
	firstDefaultDownAfter = 5 * time.Second
	chosenDownAfter       = "no"
)

func loadFile(cfg config.Config) (*sentinelconf.File, error) {
	path := cfg.Sentinel.StateFile
	if cfg.Stock != nil {
		return sentinelconf.Load(path, cfg.Stock.Directives...)
	}
	if path != "" {
		if file, err := sentinelconf.Load(path); !errors.Is(err, fs.ErrNotExist) {
			return file, err
		}
	}
	return sentinelconf.Parse(path, "")
}

// save writes the core's state and tells it the result.
func (s *Sentinel) save() error {
	var err error
	if s.cfg.Sentinel.StateFile != "" {
		err = s.writeState()
	}
	if err != nil && s.saveErr == nil {
		s.log.Error("cannot save the Sentinel's state, so it will not vote", "error", err)
	} else if err == nil && s.saveErr != nil {
		s.log.Info("the Sentinel's state is being saved again")
	}
	s.saveErr = err
	s.core.Saved(err)
	return err
}

func (s *Sentinel) writeState() error {
	state := s.stateToSave()
	return s.reserve.lend(func() error { return s.file.Save(state) })
}

func (s *Sentinel) stateToSave() sentinelconf.State {
	state := s.core.State()
	saved := sentinelconf.State{MyID: state.ID, CurrentEpoch: state.Epoch, Globals: state.Globals}
	forget(&saved.SentinelPass, string(s.peerPassword))
	for _, m := range state.Masters {
		master := masterToSave(m)
		if configured, ok := s.configured[m.Name]; ok {
			master.Extra[extraConfigured] = "yes"
			forgetSupplied(&master.Options, configured)
			markDownAfter(&master, m.Settings.QuickDetection, configured)
		}
		saved.Masters = append(saved.Masters, master)
	}
	return saved
}

func markDownAfter(saved *sentinelconf.Master, quick bool, configured config.Master) {
	switch {
	case quick:
		saved.Extra[extraAutoDownAfter] = savedDownAfter(saved)
	case mayBeFirstDefault(saved, configured):
		saved.Extra[extraAutoDownAfter] = chosenDownAfter
	}
}

// savedAsDefault returns the settings whose saved value is only a default, so that today's applies.
func savedAsDefault(saved *sentinelconf.Master, configured config.Master) config.Settings {
	mark := saved.Extra[extraAutoDownAfter]
	if mark == savedDownAfter(saved) || (mark == "" && mayBeFirstDefault(saved, configured)) {
		return config.SettingDownAfter
	}
	return 0
}

// mayBeFirstDefault is false for a process that has joined a quorum: it took its timing from there.
func mayBeFirstDefault(saved *sentinelconf.Master, configured config.Master) bool {
	return saved.DownAfter == firstDefaultDownAfter && len(configured.Sentinels) == 0 && leavesTimingOpen(configured)
}

func savedDownAfter(saved *sentinelconf.Master) string {
	return strconv.FormatInt(saved.DownAfter.Milliseconds(), 10)
}

// forgetSupplied removes the password and the scripts that the configuration supplies at each start.
// The password is a secret. A saved script would stop the file from loading once it was moved.
func forgetSupplied(options *sentinelconf.Options, configured config.Master) {
	forget(&options.AuthPass, string(configured.Password))
	forget(&options.NotificationScript, configured.NotificationScript)
	forget(&options.ClientReconfigScript, configured.ClientReconfigScript)
}

func forget(setting *string, supplied string) {
	if *setting == supplied {
		*setting = ""
	}
}

func masterToSave(m core.MasterState) sentinelconf.Master {
	saved := sentinelconf.Master{
		Name: m.Name, Addr: sentinelconf.Addr(m.Addr), Options: m.Settings.Options,
		ConfigEpoch: m.ConfigEpoch, LeaderEpoch: m.VotedEpoch, Extra: map[string]string{},
	}
	if saved.Quorum == 0 {
		saved.Quorum = m.QuorumInForce
		saved.Extra[extraAutoQuorum] = strconv.Itoa(m.QuorumInForce)
	}
	if m.History != "" {
		saved.Extra[extraHistory] = fmt.Sprintf("%d:%s", m.ConfigEpoch, m.History)
	}
	if !m.SeenAt.IsZero() {
		saved.Extra[extraSeen] = m.SeenAt.UTC().Format(time.RFC3339)
	}
	for name, ip := range m.IPs {
		saved.Extra[extraIPPrefix+name] = ip
	}
	for _, addr := range m.Replicas {
		saved.Replicas = append(saved.Replicas, sentinelconf.Addr(addr))
	}
	for _, peer := range m.Peers {
		saved.Peers = append(saved.Peers, sentinelconf.Peer{ID: peer.ID, Addr: sentinelconf.Addr(peer.Addr)})
	}
	return saved
}

func savedMaster(saved *sentinelconf.Master) core.MasterState {
	m := core.MasterState{
		Name: saved.Name, Addr: core.Addr(saved.Addr), ConfigEpoch: saved.ConfigEpoch, VotedEpoch: saved.LeaderEpoch,
		Settings: core.Settings{Options: saved.Options}, IPs: map[string]string{},
	}
	if saved.Extra[extraAutoQuorum] == strconv.Itoa(saved.Quorum) {
		m.Settings.Quorum = 0
	}
	// A stock Sentinel that runs on the file does not update our comments. If it has seen a failover,
	// the epochs differ and the history is that of an earlier master.
	var epoch uint64
	if _, err := fmt.Sscanf(saved.Extra[extraHistory], "%d:%s", &epoch, &m.History); err != nil || epoch != m.ConfigEpoch {
		m.History = ""
	}
	// This holds in any epoch: a replica that an earlier master left behind is behind its successors too.
	if seenAt, err := time.Parse(time.RFC3339, saved.Extra[extraSeen]); err == nil {
		m.SeenAt = seenAt
	}
	for key, ip := range saved.Extra {
		if name, ok := strings.CutPrefix(key, extraIPPrefix); ok {
			m.IPs[name] = ip
		}
	}
	for _, addr := range saved.Replicas {
		m.Replicas = append(m.Replicas, core.Addr(addr))
	}
	for _, peer := range saved.Peers {
		m.Peers = append(m.Peers, core.Peer{ID: peer.ID, Addr: core.Addr(peer.Addr)})
	}
	return m
}
