package sentinel

import (
	"cmp"
	"context"
	cryptorand "crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port"
)

const orObserve = `, or set role = "observer"`

// CheckPort returns the faults in the Sentinel port's users, renamed commands and Unix socket for
// which New would fail. It changes nothing and opens no socket.
func CheckPort(cfg config.Config) []error {
	file, err := loadFile(cfg)
	if err != nil {
		return []error{err}
	}
	var faults []error
	p := &portServer{sentinel: &Sentinel{cfg: cfg, log: slog.New(slog.DiscardHandler), file: file}}
	if _, err := p.newServer(); err != nil {
		faults = append(faults, err)
	}
	if settings := &file.Server; settings.UnixSocket != "" {
		if err := port.CheckUnix(settings.Resolve(settings.UnixSocket), settings.UnixSocketGroup); err != nil {
			faults = append(faults, err)
		}
	}
	return faults
}

// start makes the core from the state file and the configuration, and saves its first state.
func (s *Sentinel) start() error {
	s.tls.LogTo(s.log)
	if s.cfg.Stock == nil {
		// The warnings of a sentinel.conf are logged by the command, before it makes the Sentinel.
		for _, warning := range s.file.Warnings {
			s.log.Warn(warning)
		}
	}
	specs, err := specsFor(s.cfg, &s.file.State)
	if err != nil {
		return err
	}
	saved := s.file.State
	globals := overrideGlobals(s.cfg, saved.Globals)
	if err := s.refuseUnreachable(globals, specs); err != nil {
		return err
	}
	cfg := s.coreConfig()
	s.core = core.New(cfg, core.State{ID: cmp.Or(saved.MyID, newID()), Epoch: saved.CurrentEpoch, Globals: globals}, time.Now())
	for _, spec := range specs {
		s.core.Add(spec)
	}
	if s.cfg.Stock == nil {
		s.configured, s.peerPassword = mastersByName(s.cfg), s.cfg.Sentinel.PeerPassword
		if cfg.Port != 0 {
			// A stock Sentinel that takes the file over must be found at the same address.
			s.file.Replace("port", [][]string{{strconv.Itoa(cfg.Port)}})
		}
	}
	if cfg.Voter && s.cfg.Sentinel.StateFile == "" {
		return errors.New("a voter needs a state_file to keep its identity and its votes in: name one" + orObserve)
	}
	if cfg.Voter {
		if err := s.writeState(); err != nil {
			return fmt.Errorf("a voter must be able to write its state file: %w: choose another"+orObserve, err)
		}
	}
	s.log.Info("Sentinel ID is " + s.core.ID())
	return nil
}

func newID() string {
	var id [20]byte
	_, _ = cryptorand.Read(id[:]) // It never fails.
	return hex.EncodeToString(id[:])
}

func (s *Sentinel) coreConfig() core.Config {
	cfg := core.Config{
		Voter: s.cfg.Sentinel.Role != config.Observer, ExpectedVoters: s.cfg.Sentinel.ExpectedVoters,
		Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	}
	addrs := s.port.addrs()
	for _, addr := range addrs {
		cfg.Port = int(addrs[0].Port())
		if addr.Addr().IsUnspecified() {
			cfg.ListenIPs = nil
			break
		}
		if addr.Port() == addrs[0].Port() {
			cfg.ListenIPs = append(cfg.ListenIPs, addr.Addr().Unmap().String())
		}
	}
	return cfg
}

// refuseUnreachable stops a voter that its peers could not connect to. They would learn of it from
// its hellos and count it towards the majority for ever, but could never ask for its vote.
func (s *Sentinel) refuseUnreachable(globals core.Globals, specs []core.MasterSpec) error {
	cfg := s.coreConfig()
	if !cfg.Voter {
		return nil
	}
	if cfg.Port == 0 {
		return errors.New("a voter needs a TCP address on which its peers can reach it: set sentinel.listen" + orObserve)
	}
	own := cfg.ListenIPs
	if globals.AnnounceIP != "" {
		own = []string{globals.AnnounceIP}
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if len(own) == 0 || slices.ContainsFunc(own, func(host string) bool { return !s.address(ctx, host).IsLoopback() }) {
		return nil
	}
	for _, spec := range specs {
		for _, addr := range append([]core.Addr{spec.Addr}, spec.Seeds...) {
			if ip := s.address(ctx, addr.Host); ip.IsValid() && !ip.IsLoopback() {
				return fmt.Errorf("this voter is on the loopback address %s, which the peers of master %q at %s cannot reach: "+
					"listen on an address that they can"+orObserve, own[0], spec.Name, addr)
			}
		}
	}
	return nil
}

// address returns a host's IP address, or an invalid one if it has none in time.
func (s *Sentinel) address(ctx context.Context, host string) netip.Addr {
	ip, err := netip.ParseAddr(host)
	if err != nil && host != "" {
		ip, _ = s.lookup(ctx, host)
	}
	return ip
}

func overrideGlobals(cfg config.Config, globals core.Globals) core.Globals {
	if own := cfg.Sentinel; cfg.Stock == nil {
		globals.AnnounceIP = cmp.Or(own.AnnounceHost, globals.AnnounceIP)
		globals.AnnouncePort = cmp.Or(own.AnnouncePort, globals.AnnouncePort)
		globals.SentinelUser = cmp.Or(own.PeerUsername, globals.SentinelUser)
		globals.SentinelPass = cmp.Or(string(own.PeerPassword), globals.SentinelPass)
		globals.ResolveHostnames = own.ResolveHostnames
		globals.AnnounceHostnames = own.AnnounceHostnames || globals.AnnounceHostnames
	}
	return globals
}
