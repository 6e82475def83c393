//go:build clients

package clients_test

import (
	"cmp"
	"context"
	"flag"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

var (
	long     = flag.Bool("long", false, "run the measurements of docs/clients.md, and compare the job frameworks with stock Sentinel")
	rounds   = flag.Int("rounds", 0, "faults of each kind; the default is 1, or with -long 20 for a library and 10 for a framework")
	seed     = flag.Uint64("seed", 0, "fixes when each fault strikes; 0 draws a seed")
	settings = flag.String("settings", "", `lines of the master's table in place of the advised ones, parted by ";"`)
)

const (
	pushScript       = "return redis.call('RPUSH', KEYS[1], ARGV[1])"
	closeIfUncertain = `uncertain = "close"`
	// longestHold is twice the default hold_timeout. A write that takes longer is stuck in its library.
	longestHold = 27 * time.Second
)

var asksForAcks = regexp.MustCompile(`^\s*write_acks\s*=\s*[1-9]`)

// subject is an application. Its library has the default settings, unless timeout is set.
type subject struct {
	name    string
	start   func(*trial) writer
	clients int
	rounds  int
	timeout time.Duration
	// advice is what docs/clients.md says to set in the proxy.
	advice []string
	// doubt is a pattern for the error for a write in doubt, where that is not the proxy's own.
	doubt string
	// recovery is how long a job framework may take to run a job that a fault has left behind.
	recovery time.Duration
	// With consumers, a library also pushes numbers to so many blocked calls. If it subscribes, it also
	// publishes some to itself. Only go-redis, redis-py and ioredis can.
	consumers  int
	subscribes bool
}

func (s subject) runsJobs() bool { return s.recovery > 0 }

// Each library pushes its numbers by a plain command, a script and a transaction in turn.
var libraries = []subject{
	{name: "go-redis", clients: 300, start: startGoRedis},
	{name: "rueidis", clients: 300, start: startRueidis},
	{name: "redis-py", clients: 300, start: startRedisPy},
	{name: "ioredis", clients: 300, start: startIoredis},
	{name: "node-redis", clients: 300, start: startNodeRedis},
	// phpredis 5.3 takes any error from EXEC for an array, and waits out its timeout for the elements.
	{name: "phpredis", clients: 8, start: startPhpredis, advice: []string{closeIfUncertain}, doubt: "read (error|socket)"},
}

var frameworks = []subject{
	{name: "Celery", clients: 5, advice: []string{closeIfUncertain}, recovery: 15 * time.Second, start: func(tr *trial) writer {
		tr.startService(python(tr.t), "python/celery_jobs.py", "worker")
		return tr.startService(python(tr.t), "python/celery_jobs.py", "producer").write
	}},
	// A job's lock lasts 30 s, and it then takes two checks, 30 s apart, to call the job stalled.
	{name: "BullMQ", clients: 5, advice: []string{closeIfUncertain}, recovery: 100 * time.Second, start: func(tr *trial) writer {
		tr.startService("node", "node/bullmq-jobs.js", "worker")
		return tr.startService("node", "node/bullmq-jobs.js", "producer").write
	}},
	{name: "Sidekiq", clients: 5, advice: []string{"write_acks = 1"}, recovery: 15 * time.Second, start: func(tr *trial) writer {
		tr.startService("sidekiq", "--require", "./ruby/reporting_job.rb")
		return tr.startService("ruby", "ruby/producer.rb").write
	}},
}

func named(name string) subject {
	all := slices.Concat(libraries, frameworks)
	return all[slices.IndexFunc(all, func(s subject) bool { return s.name == name })]
}

func TestLibrariesWithWritesInFlight(t *testing.T) {
	t.Parallel()
	for _, s := range libraries {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			s.expectOnlyDoubt(t, runTrial(t, s.sized(20), s.behindProxies()))
		})
	}
}

func TestWriteAcksWithWritesInFlight(t *testing.T) {
	t.Parallel()
	s := subject{start: startGoRedis, clients: 300, advice: []string{"write_acks = 1"}}
	l := runTrial(t, s.sized(20), s.behindProxies())
	s.expectOnlyDoubt(t, l)
	if lost := l.total().lost; lost > 0 {
		t.Errorf("%d acknowledged writes were lost", lost)
	}
}

// A hang outlasts this timeout, so these pass only if the library stretches it when it is notified.
func TestNotificationsStretchTheTimeoutsOfWaitingCommands(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*trial) writer{"redis-py": startRedisPy, "ioredis": startIoredis, "node-redis": startNodeRedis} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := subject{start: start, clients: 20, timeout: 2 * time.Second}
			s.expectOnlyDoubt(t, runTrial(t, s.sized(1), s.behindProxies()))
		})
	}
}

func (s subject) expectOnlyDoubt(t *testing.T, l *ledger) {
	t.Helper()
	got, doubt := l.total(), regexp.MustCompile(cmp.Or(s.doubt, "UNCERTAIN"))
	if got.doubled > 0 {
		t.Errorf("%d writes were doubled", got.doubled)
	}
	if got.longestWait > longestHold {
		t.Errorf("a write took %v", got.longestWait)
	}
	for _, i := range l.incidents {
		if i.exit || !doubt.MatchString(i.text) {
			t.Fatalf("in a %s the application met more than a write in doubt: %s", i.fault, i.text)
		}
	}
}

func TestJobFrameworksWithWritesInFlight(t *testing.T) {
	t.Parallel()
	for _, s := range frameworks {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			var ours, stock *ledger
			t.Cleanup(func() {
				if ours != nil && stock != nil && ours.total().worseThan(stock.total().harm) {
					t.Errorf("it did worse on some count than with stock Sentinel:\nproxy: %v\nstock: %v", ours.total(), stock.total())
				}
			})
			t.Run("proxy", func(t *testing.T) {
				t.Parallel()
				options := s.behindProxies()
				ours = runTrial(t, s.sized(10), options)
				if lost := ours.total().lost; lost > 0 && slices.ContainsFunc(options.Settings, asksForAcks.MatchString) {
					t.Errorf("%d accepted jobs were lost in spite of write_acks", lost)
				}
				ours.expectWorkersToCarryOn(t)
			})
			if *long {
				t.Run("stock", func(t *testing.T) {
					t.Parallel()
					stock = runTrial(t, s.sized(10), rig.SiteOptions{Quorum: rig.Quorum{Stock: 3}})
				})
			}
		})
	}
}

func (s subject) sized(longRounds int) subject {
	s.rounds = cmp.Or(*rounds, oneIf(*long)*longRounds, 1)
	return s
}

func (s subject) behindProxies() rig.SiteOptions {
	if *settings != "" {
		return rig.SiteOptions{Settings: strings.Split(*settings, ";")}
	}
	return rig.SiteOptions{Settings: s.advice}
}

// rueidis is made to be shared, and pipelines the writes of all its callers.
func startRueidis(tr *trial) writer {
	c, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{tr.route.addr}})
	if err != nil {
		tr.t.Fatal(err)
	}
	context.AfterFunc(tr.running, c.Close)
	return func(_, id int) error {
		ctx, number := context.Background(), strconv.Itoa(id)
		push := c.B().Rpush().Key(listKey).Element(number).Build()
		switch id % 3 {
		case 0:
			return c.Do(ctx, push).Error()
		case 1:
			return c.Do(ctx, c.B().Eval().Script(pushScript).Numkeys(1).Key(listKey).Arg(number).Build()).Error()
		default:
			return c.DoMulti(ctx, c.B().Multi().Build(), push, c.B().Exec().Build())[2].Error()
		}
	}
}

func startRedisPy(tr *trial) writer { return tr.startService(python(tr.t), "python/writer.py").write }

func startIoredis(tr *trial) writer { return tr.startService("node", "node/ioredis-writer.js").write }

func startNodeRedis(tr *trial) writer {
	return tr.startService("node", "node/node-redis-writer.js").write
}

// PHP has a process for each client.
func startPhpredis(tr *trial) writer {
	processes := make([]*service, tr.clients)
	for i := range processes {
		processes[i] = tr.startService("php", "php/writer.php")
	}
	return func(client, id int) error { return processes[client].write(client, id) }
}
