package config

import (
	"math"
	"time"
)

// Default returns the settings of a process that monitors nothing yet.
func Default() Config {
	return Config{
		Sentinel: Sentinel{
			Listen:    []string{"127.0.0.1:26400"},
			Role:      Voter,
			StateFile: "sentinel-proxy.state",

			MaxClients:       10000,
			ResolveHostnames: true,
		},
		Admin: Admin{Listen: "127.0.0.1:9640"},
		Log:   Log{Format: LogText, SyslogIdent: "sentinel-proxy"},
		Proxy: Proxy{
			ProtectedMode:        true,
			MaxClients:           65000,
			MaxLinks:             75000,
			MaxArguments:         math.MaxInt32,
			MaxArgumentSize:      512 * MiB,
			MaxClientInput:       GiB,
			MaxClientOutput:      2 * GiB,
			MaxSubscriberOutput:  32 * MiB,
			MaxHeld:              256 * MiB,
			MaxMemory:            4 * GiB,
			StalledClientTimeout: time.Minute,
			DrainTimeout:         10 * time.Second,
		},
	}
}

// DefaultMaster returns the settings of a master of which only the name and address are given.
func DefaultMaster(name, address string) Master {
	return Master{
		Name:            name,
		Address:         address,
		Listen:          []string{"127.0.0.1:6400"},
		DownAfter:       3500 * time.Millisecond,
		FailoverTimeout: time.Minute,
		ParallelSyncs:   1,
		Reads:           ReadsOwnWrites,
		MaxLag:          time.Second,
		Replay:          true,
		Uncertain:       UncertainError,
		Subscribers:     MoveSubscribers,
		CarrySettings:   []string{"notify-keyspace-events"},
	}
}
