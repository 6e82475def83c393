// Package failover measures what a fault costs an application, on local deployments that it
// starts and breaks, or on one of the user's.
// It owns the contenders, the faults and the results, and calls packages launch, load and localredis.
package failover

import (
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/launch"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/load"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
)

const (
	// patience is how long after down_after a deployment is given to recover.
	patience     = 30 * time.Second
	setupTimeout = time.Minute
	// keyLife is how long keys outlast a run that is killed before it can remove them.
	keyLife = time.Hour
	// poolSize is large because go-redis stops dialling for a second at a time once as many dials
	// have failed as its pool has places. Each pool only ever holds one connection.
	poolSize = 1 << 14
)

// Options are those of both kinds of benchmark.
type Options struct {
	Version string
	Load    load.Settings
	// Timeout and Retries are the clients'.
	Timeout time.Duration
	Retries int
}

// Local describes a benchmark on local deployments.
type Local struct {
	Options
	Own launch.Own
	// Contenders are names. Without any, all that are installed take part.
	Contenders []string
	Outside    []launch.Outside
	Faults     []string
	Runs       int
	DownAfter  time.Duration
	// Before and After are how long the load runs before the fault, at least, and after recovery.
	Before, After time.Duration
	// LogDir receives the processes' logs, unless it is empty.
	LogDir string
}

// Target describes a benchmark on a deployment of the user's.
type Target struct {
	Options
	Addr               string
	Username, Password string
	TLS                *tlsconf.Client
	Duration           time.Duration
	// Sentinels are only listened to, for their events about the master called Name.
	Sentinels        []string
	SentinelPassword string
	Name             string
}

func (o Options) validate(longest time.Duration) error {
	if o.Timeout <= 0 {
		return errors.New("--timeout must be positive")
	}
	if o.Retries < 0 {
		return errors.New("--retries must not be negative")
	}
	return o.Load.Validate(longest)
}

func (b Local) longestRun() time.Duration { return b.Before + 2*b.DownAfter + patience + b.After }

func (b Local) validate() error {
	switch {
	case b.Runs < 1:
		return errors.New("--runs must be at least 1")
	case b.DownAfter < 100*time.Millisecond || b.DownAfter > time.Hour:
		return errors.New("--down-after must be from 100ms to 1h")
	case b.Before <= 0 || b.After <= 0:
		return errors.New("--before and --after must be positive")
	}
	return b.Options.validate(b.longestRun())
}

func (o Options) clientOptions(addr string) *redis.Options {
	retries := o.Retries
	if retries == 0 {
		retries = -1 // go-redis reads zero as its default
	}
	return &redis.Options{
		Addr: addr, Protocol: 2, DisableIdentity: true, MaxRetries: retries, DialerRetries: 1, PoolSize: poolSize,
		DialTimeout: o.Timeout, ReadTimeout: o.Timeout, WriteTimeout: o.Timeout, ContextTimeoutEnabled: true,
	}
}
