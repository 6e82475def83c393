package commands

import (
	"maps"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/scripts"
)

const errScriptsDenied port.Error = "ERR Reconfiguration of scripts path is denied for security reasons. " +
	"Check the deny-scripts-reconfig configuration directive in your Sentinel configuration"

// option is one option of SENTINEL SET or SENTINEL DEBUG, and the arguments from its first value on.
type option struct {
	subcommand, name string
	values           []string
}

func (o option) unknown() error {
	return port.Errorf("Unknown option or number of arguments for SENTINEL %s '%s'", o.subcommand, o.name)
}

func (o option) invalid(value string) error {
	return port.Errorf("Invalid argument '%s' for SENTINEL %s '%s'", value, o.subcommand, o.name)
}

func (o option) setMillis(field *time.Duration, lowest int64) error {
	n, ok := port.ParseInt(o.values[0])
	if !ok || n < lowest {
		return o.invalid(o.values[0])
	}
	*field = time.Duration(min(n, sentinelconf.LongestPeriod.Milliseconds())) * time.Millisecond
	return nil
}

func (o option) setCount(field *int) error {
	n, ok := port.ParseInt(o.values[0])
	if !ok || n <= 0 {
		return o.invalid(o.values[0])
	}
	*field = clampInt(n)
	return nil
}

func (o option) setScript(field *string, allowed bool, title string) error {
	if !allowed {
		return errScriptsDenied
	}
	if path := o.values[0]; path != "" && !sentinelconf.IsExecutable(path) {
		return port.Errorf("%s script seems non existing or non executable", title)
	}
	*field = o.values[0]
	return nil
}

func (o option) rename(s *core.Settings) error {
	from, to := o.values[0], o.values[1]
	if from == "" || to == "" {
		return o.invalid("")
	}
	renamed := make(map[string]string)
	maps.Copy(renamed, s.RenamedCommands)
	renamed[strings.ToUpper(from)] = to
	if strings.EqualFold(from, to) {
		delete(renamed, strings.ToUpper(from))
	}
	s.RenamedCommands = renamed
	return nil
}

// apply returns how many values the option took.
func (o option) apply(s *core.Settings, allowScripts bool) (int, error) {
	if len(o.values) == 0 {
		return 0, o.unknown()
	}
	switch strings.ToLower(o.name) {
	case "down-after-milliseconds":
		s.QuickDetection = false
		return 1, o.setMillis(&s.DownAfter, 1)
	case "failover-timeout":
		return 1, o.setMillis(&s.FailoverTimeout, 1)
	case "master-reboot-down-after-period", "primary-reboot-down-after-period":
		return 1, o.setMillis(&s.RebootDownAfter, 0)
	case "parallel-syncs":
		return 1, o.setCount(&s.ParallelSyncs)
	case "quorum":
		return 1, o.setCount(&s.Quorum)
	case "notification-script":
		return 1, o.setScript(&s.NotificationScript, allowScripts, "Notification")
	case "client-reconfig-script":
		return 1, o.setScript(&s.ClientReconfigScript, allowScripts, "Client reconfiguration")
	case "auth-user":
		s.AuthUser = o.values[0]
		return 1, nil
	case "auth-pass":
		s.AuthPass = o.values[0]
		return 1, nil
	case "rename-command":
		if len(o.values) >= 2 {
			return 2, o.rename(s)
		}
	}
	return 0, o.unknown()
}

// set keeps the options that precede a wrong one, as stock does.
func set(c *core.Core, call *port.Call, m core.MasterView) error {
	for args := call.Args[3:]; len(args) > 0; {
		o := option{subcommand: "SET", name: args[0], values: args[1:]}
		taken, err := o.apply(&m.Settings, c.Globals().AllowScriptsReconfig)
		if err != nil {
			return err
		}
		if err := c.Configure(m.Name, m.Settings); err != nil {
			return err
		}
		shown := strings.Join(o.values[:taken], " ")
		if strings.EqualFold(o.name, "auth-pass") {
			shown = "******"
		}
		c.NoteSet(m.Name, o.name+" "+shown)
		args = o.values[taken:]
	}
	return call.OK()
}

type timer struct {
	name   string
	period *time.Duration
}

func namedTimers(t *core.Timers) []timer {
	return []timer{
		{"INFO-PERIOD", &t.InfoPeriod},
		{"PING-PERIOD", &t.PingPeriod},
		{"ASK-PERIOD", &t.AskPeriod},
		{"PUBLISH-PERIOD", &t.PublishPeriod},
		{"DEFAULT-DOWN-AFTER", &t.DefaultDownAfter},
		{"DEFAULT-FAILOVER-TIMEOUT", &t.DefaultFailoverTimeout},
		{"TILT-TRIGGER", &t.TiltTrigger},
		{"TILT-PERIOD", &t.TiltPeriod},
		{"SLAVE-RECONF-TIMEOUT", &t.ReplicaReconfTimeout},
		{"MIN-LINK-RECONNECT-PERIOD", &t.MinLinkReconnectPeriod},
		{"ELECTION-TIMEOUT", &t.ElectionTimeout},
		{"SCRIPT-MAX-RUNTIME", &t.ScriptMaxRuntime},
		{"SCRIPT-RETRY-DELAY", &t.ScriptRetryDelay},
	}
}

func (d *Driver) debug(c *core.Core, call *port.Call) error {
	timers := c.Timers()
	if len(call.Args) == 2 {
		var f fields
		for _, t := range namedTimers(&timers) {
			f.millis(t.name, *t.period)
		}
		call.StringMap(f...)
		return nil
	}
	for args := call.Args[2:]; len(args) > 0; args = args[2:] {
		if err := (option{subcommand: "DEBUG", name: args[0], values: args[1:]}).applyTimer(&timers); err != nil {
			return err
		}
		c.SetTimers(timers)
		d.Scripts.SetTiming(scripts.Timing{MaxRuntime: timers.ScriptMaxRuntime, RetryDelay: timers.ScriptRetryDelay})
	}
	return call.OK()
}

func (o option) applyTimer(timers *core.Timers) error {
	for _, t := range namedTimers(timers) {
		if strings.EqualFold(t.name, o.name) && len(o.values) > 0 {
			return o.setMillis(t.period, 1)
		}
	}
	return o.unknown()
}
