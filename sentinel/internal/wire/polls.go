package wire

import (
	"cmp"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// Our own processes poll each other with one command. Either side ignores further words and
// unknown flags, which a later version may add.
//
//	SENTINEL EXCHANGE name host port config-epoch epoch candidate flags
//	-> leader leader-epoch host port config-epoch work lease-ms flags
const (
	pollWords     = 7
	standingWords = 8

	flagGentle     = "gentle"
	flagLease      = "lease"
	flagObserver   = "observer"
	flagDown       = "down"
	flagWithheld   = "withheld"
	flagUnresolved = "unresolved"
	flagServes     = "serves"
)

// SENTINEL MASTER ends with this field and value under core.Settings.QuickDetection, so that a process
// which joins can take that over too.
const (
	DetectionField = "detection"
	QuickDetection = "quick"
)

var errMalformedPoll = errors.New("malformed SENTINEL EXCHANGE, which only sentinel-proxy itself sends")

func (e *Encoder) poll(p *core.Poll) {
	port, epoch := strconv.Itoa(p.Addr.Port), strconv.FormatUint(p.Epoch, 10)
	if p.OwnKind {
		e.command("SENTINEL", "EXCHANGE", p.Master, p.Addr.Host, port, strconv.FormatUint(p.ConfigEpoch, 10),
			epoch, p.Candidate, flagIf(p.Gentle, flagGentle)+flagIf(p.WantsLease, flagLease)+flagIf(p.FromObserver, flagObserver))
		return
	}
	e.command("SENTINEL", "is-master-down-by-addr", p.Addr.Host, port, epoch, cmp.Or(p.Candidate, core.NoLeader))
	e.askConfig(p.Master)
}

// askConfig needs two commands, because a stock leader shows the new epoch with the old address
// until its failover ends. In this order, the address is at least as new as the epoch.
func (e *Encoder) askConfig(master string) {
	e.command("SENTINEL", "MASTER", master)
	e.command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", master)
}

func flagIf(set bool, flag string) string {
	if set {
		return flag + ","
	}
	return ""
}

func hasFlag(flags, flag string) bool { return slices.Contains(strings.Split(flags, ","), flag) }

// Exchange answers SENTINEL EXCHANGE. Without arguments it only shows that this is our own kind.
func Exchange(c *core.Core, args []string) ([]string, error) {
	if len(args) == 0 {
		return []string{}, nil
	}
	if len(args) < pollWords {
		return nil, errMalformedPoll
	}
	addr, addrOK := core.ParseAddr(args[1], args[2])
	configEpoch, configOK := core.ParseEpoch(args[3])
	epoch, epochOK := core.ParseEpoch(args[4])
	if !addrOK || !configOK || !epochOK {
		return nil, errMalformedPoll
	}
	s := c.Answer(&core.Poll{
		OwnKind: true, Master: args[0], Addr: addr, ConfigEpoch: configEpoch, Epoch: epoch, Candidate: args[5],
		Gentle: hasFlag(args[6], flagGentle), WantsLease: hasFlag(args[6], flagLease),
		FromObserver: hasFlag(args[6], flagObserver),
	})
	return []string{
		s.Leader, strconv.FormatUint(s.Epoch, 10), s.Addr.Host, strconv.Itoa(s.Addr.Port),
		strconv.FormatUint(s.ConfigEpoch, 10), string(s.Work), strconv.FormatInt(s.Lease.Milliseconds(), 10),
		flagIf(s.Down, flagDown) + flagIf(s.Withheld, flagWithheld) + flagIf(s.Unresolved, flagUnresolved) +
			flagIf(s.ServesAccepted, flagServes),
		strconv.FormatInt(s.SeenAgo.Milliseconds(), 10), s.Accepted,
	}, nil
}

func text(value resp.Value) string { return string(value.Text()) }

// decodeStanding returns nil for an error or an unexpected shape.
func decodeStanding(values []resp.Value) *core.Standing {
	if len(values) > 1 {
		return decodeStockStanding(values)
	}
	words := values[0].Elements()
	if len(words) < standingWords {
		return nil
	}
	flags := text(words[7])
	s := &core.Standing{
		Ballot:   core.Ballot{Down: hasFlag(flags, flagDown), Leader: text(words[0])},
		Work:     core.Work(text(words[5])),
		Lease:    milliseconds(words[6]),
		Withheld: hasFlag(flags, flagWithheld), Unresolved: hasFlag(flags, flagUnresolved),
	}
	s.Epoch, _ = core.ParseEpoch(text(words[1]))
	s.Addr, s.ConfigEpoch = configOf(words[2], words[3], words[4])
	// The first release sends no more.
	if len(words) > standingWords {
		s.SeenAgo = milliseconds(words[standingWords])
	}
	if len(words) > standingWords+1 {
		s.Accepted, s.ServesAccepted = text(words[standingWords+1]), hasFlag(flags, flagServes)
	}
	return s
}

func decodeStockStanding(values []resp.Value) *core.Standing {
	ballot := values[0].Elements()
	if len(ballot) != 3 {
		return nil
	}
	s := &core.Standing{Ballot: core.Ballot{Down: ballot[0].Int() == 1, Leader: text(ballot[1])}}
	s.Epoch, _ = core.ParseEpoch(text(ballot[2]))
	s.Addr, s.ConfigEpoch = stockConfig(values[1], values[2])
	switch state := text(values[1].Field("failover-state")); {
	case state == "":
	case state == "reconf_slaves" || state == "update_config":
		s.Work = core.WorkRepointing
	case state == "wait_start" && !hasFlag(text(values[1].Field("flags")), "force_failover"):
		s.Work = core.WorkElecting
	default:
		s.Work = core.WorkPromoting
	}
	return s
}

func stockConfig(master, address resp.Value) (core.Addr, uint64) {
	host, rest := address.Open().Cut()
	port, _ := rest.Cut()
	return configOf(host, port, master.Field("config-epoch"))
}

// configOf returns a zero address unless all its parts are valid.
func configOf(host, port, configEpoch resp.Value) (core.Addr, uint64) {
	addr, addrOK := core.ParseAddr(text(host), text(port))
	epoch, epochOK := core.ParseEpoch(text(configEpoch))
	if !addrOK || !epochOK {
		return core.Addr{}, 0
	}
	return addr, epoch
}

func milliseconds(value resp.Value) time.Duration {
	const maxMilliseconds = 1 << 40
	return time.Duration(max(0, min(number(text(value)), maxMilliseconds))) * time.Millisecond
}

func decodeSurvey(values []resp.Value) *core.Survey {
	master := values[0]
	s := &core.Survey{
		Quorum:          int(number(text(master.Field("quorum")))),
		DownAfter:       milliseconds(master.Field("down-after-milliseconds")),
		QuickDetection:  text(master.Field(DetectionField)) == QuickDetection,
		FailoverTimeout: milliseconds(master.Field("failover-timeout")),
		ParallelSyncs:   max(1, int(number(text(master.Field("parallel-syncs"))))),
	}
	s.Addr, s.ConfigEpoch = stockConfig(master, values[1])
	if s.Addr == (core.Addr{}) || s.Quorum <= 0 || s.DownAfter <= 0 || s.FailoverTimeout <= 0 {
		return nil
	}
	for _, replica := range values[2].Elements() {
		if addr, ok := instanceAddr(replica); ok {
			s.Replicas = append(s.Replicas, addr)
		}
	}
	for _, peer := range values[3].Elements() {
		if addr, ok := instanceAddr(peer); ok {
			s.Peers = append(s.Peers, core.Peer{ID: text(peer.Field("runid")), Addr: addr})
		}
	}
	return s
}

func instanceAddr(instance resp.Value) (core.Addr, bool) {
	return core.ParseAddr(text(instance.Field("ip")), text(instance.Field("port")))
}
