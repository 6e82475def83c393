package sentinel

import (
	"errors"
	"fmt"
	"net"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

func mastersByName(cfg config.Config) map[string]config.Master {
	byName := map[string]config.Master{}
	for _, m := range cfg.Masters {
		byName[m.Name] = m
	}
	return byName
}

// specsFor returns the masters of the configuration and those that only the state file holds.
func specsFor(cfg config.Config, state *sentinelconf.State) ([]core.MasterSpec, error) {
	var specs []core.MasterSpec
	byName := mastersByName(cfg)
	for i := range state.Masters {
		saved := &state.Masters[i]
		spec := core.MasterSpec{MasterState: savedMaster(saved)}
		spec.Hint = spec.Unproven()
		m, configured := byName[saved.Name]
		switch {
		case cfg.Stock != nil:
			spec.Settings.FastProbes = len(m.Listen) > 0
		case configured:
			spec.Settings = overrideSettings(m, m.Named|savedAsDefault(saved, m), spec.Settings)
			spec.Hint = spec.ConfigEpoch == 0 && len(spec.Replicas) == 0
			seeds, err := parseAddrs(m.Sentinels)
			if err != nil {
				return nil, fmt.Errorf("master %q: %w", m.Name, err)
			}
			spec.Seeds = seeds
		case saved.Extra[extraConfigured] != "":
			continue
		}
		specs = append(specs, spec)
	}
	for _, m := range cfg.Masters {
		if cfg.Stock == nil && state.Master(m.Name) == nil {
			spec, err := newSpec(m)
			if err != nil {
				return nil, fmt.Errorf("master %q: %w", m.Name, err)
			}
			specs = append(specs, spec)
		}
	}
	return specs, nil
}

func newSpec(m config.Master) (core.MasterSpec, error) {
	if m.DownAfter <= 0 || m.FailoverTimeout <= 0 || m.ParallelSyncs <= 0 {
		return core.MasterSpec{}, errors.New("down_after, failover_timeout and parallel_syncs must be positive")
	}
	const everySetting = ^config.Settings(0)
	spec := core.MasterSpec{Named: m.Named}
	spec.Name, spec.Settings = m.Name, overrideSettings(m, everySetting, core.Settings{})
	if len(m.Sentinels) == 0 {
		addr, err := parseAddr(m.Address)
		spec.Addr, spec.Hint = addr, true
		return spec, err
	}
	seeds, err := parseAddrs(m.Sentinels)
	spec.Seeds = seeds
	return spec, err
}

func parseAddrs(addresses []string) ([]core.Addr, error) {
	var addrs []core.Addr
	for _, address := range addresses {
		addr, err := parseAddr(address)
		if err != nil {
			return nil, err
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}

func parseAddr(address string) (core.Addr, error) {
	host, port, _ := net.SplitHostPort(address)
	addr, ok := core.ParseAddr(host, port)
	if !ok {
		return addr, fmt.Errorf("%q is not host:port", address)
	}
	return addr, nil
}

// overrideSettings returns settings with the named ones, and those that are never saved, from m.
func overrideSettings(m config.Master, named config.Settings, settings core.Settings) core.Settings {
	override(named.Has(config.SettingQuorum), &settings.Quorum, m.Quorum)
	override(named.Has(config.SettingDownAfter), &settings.DownAfter, m.DownAfter)
	override(named.Has(config.SettingDownAfter), &settings.QuickDetection, leavesTimingOpen(m))
	override(named.Has(config.SettingFailoverTimeout), &settings.FailoverTimeout, m.FailoverTimeout)
	override(named.Has(config.SettingParallelSyncs), &settings.ParallelSyncs, m.ParallelSyncs)
	override(named.Has(config.SettingRebootDownAfter), &settings.RebootDownAfter, m.RebootDownAfter)
	override(named.Has(config.SettingUsername), &settings.AuthUser, m.Username)
	override(named.Has(config.SettingPassword) || m.Password != "", &settings.AuthPass, string(m.Password))
	override(named.Has(config.SettingNotificationScript) || m.NotificationScript != "", &settings.NotificationScript, m.NotificationScript)
	override(named.Has(config.SettingClientReconfigScript) || m.ClientReconfigScript != "", &settings.ClientReconfigScript, m.ClientReconfigScript)
	override(named.Has(config.SettingRenamedCommands), &settings.RenamedCommands, m.RenamedCommands)
	settings.DownAfterRefused = m.DownAfterRefused
	settings.WriteAcks, settings.RequireMajority = m.WriteAcks, m.RequireMajority
	settings.AllowedNetworks, settings.FastProbes = m.AllowedNetworks, true
	return settings
}

// leavesTimingOpen reports whether nobody has chosen m's down_after, in a file or in Go.
func leavesTimingOpen(m config.Master) bool {
	return !m.Named.Has(config.SettingDownAfter) && m.DownAfter == config.DefaultMaster(m.Name, m.Address).DownAfter
}

func override[T any](wins bool, setting *T, value T) {
	if wins {
		*setting = value
	}
}

// reconfigure applies a reloaded configuration. A setting that is no longer named returns to its
// default.
func (s *Sentinel) reconfigure(c *core.Core, cfg config.Config, specs []core.MasterSpec) {
	globals := c.Globals()
	forget(&globals.SentinelPass, string(s.peerPassword))
	c.SetGlobals(overrideGlobals(cfg, globals))
	c.SetExpectedVoters(cfg.Sentinel.ExpectedVoters)
	before := s.configured
	s.configured, s.peerPassword = mastersByName(cfg), cfg.Sentinel.PeerPassword
	// Remove and Configure fail only for a master that an operator has removed meanwhile.
	for name := range before {
		if _, kept := s.configured[name]; !kept {
			_ = c.Remove(name)
		}
	}
	for _, spec := range specs {
		m := s.configured[spec.Name]
		if settings, monitored := c.Settings(spec.Name); monitored {
			forgetSupplied(&settings.Options, before[m.Name])
			_ = c.Configure(spec.Name, overrideSettings(m, m.Named|before[m.Name].Named, settings))
		} else {
			c.AddLater(spec)
		}
	}
}
