// Package load sends commands on a fixed schedule, records what became of each, and audits the
// data afterwards. It owns its connections, which are go-redis's, and knows nothing of the proxy.
//
// Each client has three connections, so that a held write does not delay a read behind it. The
// writer appends numbered values to a list of its own, where a lost or repeated write shows. The
// read-back connection asks for that list's last value. The reader gets a key that nobody writes.
package load

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

// Role is what a connection does.
type Role uint8

// The roles.
const (
	Write Role = iota
	Read
	ReadBack
)

const (
	maxClients   = 1000
	maxValueSize = 1 << 20
	// maxCommands and maxWritten bound this process's records and the lists in Redis.
	maxCommands = 20_000_000
	maxWritten  = 1 << 30
	// slack is how late a connection may be and still count as on schedule.
	slack = 100 * time.Millisecond
	// drainTime bounds the sending of a backlog once the schedule has ended.
	drainTime = 5 * time.Second
)

// Settings describe the load.
type Settings struct {
	// Rate is in commands a second, over all clients.
	Rate      int     `json:"rate"`
	Clients   int     `json:"clients"`
	ReadShare float64 `json:"read_share"`
	ValueSize int     `json:"value_size"`
}

// Validate reports settings that cannot be kept up for so long.
func (s Settings) Validate(longest time.Duration) error {
	commands := float64(s.Rate) * longest.Seconds()
	switch {
	case s.Clients < 1 || s.Clients > maxClients:
		return fmt.Errorf("--clients must be from 1 to %d", maxClients)
	case !(s.ReadShare >= 0 && s.ReadShare < 1):
		return errors.New("--read-share must be at least 0 and less than 1")
	case s.share(Write)*float64(s.Rate) < float64(s.Clients):
		return errors.New("--rate and --read-share must leave each client one write a second or more")
	case s.ValueSize < 1 || s.ValueSize > maxValueSize:
		return fmt.Errorf("--value-size must be from 1 to %d bytes", maxValueSize)
	case commands > maxCommands:
		return fmt.Errorf("a run of up to %v would record more than %d commands; lower --rate", longest, maxCommands)
	case commands*s.share(Write)*float64(s.ValueSize) > maxWritten:
		return fmt.Errorf("a run of up to %v would store more than 1 GiB; lower --rate or --value-size", longest)
	}
	return nil
}

func (s Settings) share(role Role) float64 {
	if role == Write {
		return 1 - s.ReadShare
	}
	return s.ReadShare / 2
}

// Op is one command. Its times count from the start of the load.
type Op struct {
	Due, Sent, Done time.Duration
	// Err is empty on success.
	Err ErrorKind
	// Lost and Stale are set by Audit.
	Lost, Stale bool
	// number is the write's own, or that of the write that a read saw.
	number int64
	kept   bool
}

// stream is one connection and its commands. Ops may be read once the load has stopped.
type stream struct {
	Role Role
	Ops  []Op

	client   *redis.Client
	key      string
	offset   time.Duration
	interval time.Duration
	examples map[ErrorKind]string
	// served is how many commands there were up to the latest success.
	served atomic.Int64
}

func (s *stream) due(index int64) time.Duration { return s.offset + time.Duration(index)*s.interval }

// Load is the connections of all clients.
type Load struct {
	// Prefix begins every key.
	Prefix  string
	streams []*stream

	valueSize int
	start     time.Time
	// end is set before stop is called.
	end     time.Duration
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// New returns a load that has sent nothing. connect is called for each connection, with the index
// of its client. The caller must close the load.
func New(settings Settings, connect func(client int) *redis.Client) *Load {
	l := &Load{Prefix: "sentinel-proxy-bench:" + rand.Text()[:10] + ":", valueSize: settings.ValueSize, stop: func() {}}
	for client := range settings.Clients {
		for _, role := range []Role{Write, Read, ReadBack} {
			rate := settings.share(role) * float64(settings.Rate) / float64(settings.Clients)
			if rate == 0 {
				continue
			}
			s := &stream{Role: role, client: connect(client), examples: map[ErrorKind]string{}}
			s.interval = time.Duration(float64(time.Second) * min(1/rate, time.Hour.Seconds()))
			s.offset = s.interval * time.Duration(client) / time.Duration(settings.Clients)
			s.key = l.Prefix + "written:" + strconv.Itoa(client)
			if role == Read {
				s.key = l.Prefix + "untouched:" + strconv.Itoa(client)
			}
			l.streams = append(l.streams, s)
		}
	}
	return l
}

// Prepare opens the connections and creates the keys, which expire in case nobody removes them.
// It may be tried again.
func (l *Load) Prepare(ctx context.Context, expiry time.Duration) error {
	for _, s := range l.streams {
		var err error
		switch s.Role {
		case Write:
			err = s.client.RPush(ctx, s.key, l.value(0)).Err()
			if err == nil {
				err = s.client.Expire(ctx, s.key, expiry).Err()
			}
		case Read:
			err = s.client.Set(ctx, s.key, l.value(0), expiry).Err()
		case ReadBack:
			// A user who may not run what Audit needs must learn of it now.
			err = s.client.LRange(ctx, s.key, 0, 0).Err()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// RemoveKeys deletes all that the load has stored.
func (l *Load) RemoveKeys(ctx context.Context, client *redis.Client) error {
	for _, s := range l.streams {
		if err := client.Del(ctx, s.key).Err(); err != nil {
			return err
		}
	}
	return nil
}

func (l *Load) value(number int64) string {
	digits := strconv.FormatInt(number, 10)
	return digits + strings.Repeat(".", max(0, l.valueSize-len(digits)))
}

// numberOf returns -1 for a value that the load did not write.
func numberOf(value string) int64 {
	digits, _, _ := strings.Cut(value, ".")
	if number, err := strconv.ParseInt(digits, 10, 64); err == nil {
		return number
	}
	return -1
}

// Start begins the schedule, and with it the clock.
func (l *Load) Start() {
	var ctx context.Context
	ctx, l.stop = context.WithCancel(context.Background())
	l.start = time.Now()
	for _, s := range l.streams {
		l.workers.Go(func() { l.follow(ctx, s) })
	}
}

// Since returns the time from the start of the load until t.
func (l *Load) Since(t time.Time) time.Duration { return t.Sub(l.start) }

// Now returns the time since the start of the load.
func (l *Load) Now() time.Duration { return time.Since(l.start) }

// Stop ends the schedule and waits for the commands that are already due.
func (l *Load) Stop() {
	l.end = l.Now()
	l.stop()
	l.workers.Wait()
}

// Close ends the connections, and with them any command in flight.
func (l *Load) Close() {
	l.stop()
	for _, s := range l.streams {
		_ = s.client.Close()
	}
	l.workers.Wait()
}

// follow sends a stream's commands as they fall due. It never skips one: after a stall it sends the
// backlog, and times each command from when it was due.
func (l *Load) follow(ctx context.Context, s *stream) {
	for index := int64(0); ; index++ {
		op := Op{Due: s.due(index), number: index + 1}
		stopped := wait.Sleep(ctx, op.Due-l.Now()) != nil
		if stopped && op.Due > l.end {
			return
		}
		op.Sent = l.Now()
		if stopped && op.Sent > l.end+drainTime {
			op.Err = NotSent
		} else if err := l.send(context.WithoutCancel(ctx), s, &op); err == nil {
			s.served.Store(index + 1)
		} else {
			op.Err = classify(err)
			if s.examples[op.Err] == "" {
				s.examples[op.Err] = fmt.Sprintf("%.200s", err)
			}
		}
		op.Done = l.Now()
		s.Ops = append(s.Ops, op)
	}
}

func (l *Load) send(ctx context.Context, s *stream, op *Op) error {
	var reply *redis.StringCmd
	switch s.Role {
	case Write:
		return s.client.RPush(ctx, s.key, l.value(op.number)).Err()
	case Read:
		reply = s.client.Get(ctx, s.key)
	case ReadBack:
		reply = s.client.LIndex(ctx, s.key, -1)
	}
	op.number = numberOf(reply.Val())
	if errors.Is(reply.Err(), redis.Nil) {
		return nil
	}
	return reply.Err()
}

// OnSchedule reports whether every connection is being served and has no backlog.
func (l *Load) OnSchedule() bool {
	now := l.Now()
	for _, s := range l.streams {
		if s.due(s.served.Load()) < now-slack {
			return false
		}
	}
	return true
}

// Reaches returns a check that passes once node holds, from every writer, a write that is newer
// than all acknowledged so far.
func (l *Load) Reaches(node *redis.Client) func(context.Context) error {
	floors := map[string]int64{}
	for _, s := range l.streams {
		if s.Role == Write {
			floors[s.key] = s.served.Load() + 1 // one more may be in flight
		}
	}
	return func(ctx context.Context) error {
		for key, floor := range floors {
			last, err := node.LIndex(ctx, key, -1).Result()
			if err != nil {
				return err
			}
			if numberOf(last) <= floor {
				return errors.New("writes do not reach the master")
			}
			delete(floors, key)
		}
		return nil
	}
}
