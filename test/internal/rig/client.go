package rig

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

const (
	maxPipeline = 3
	// The load moves on to fresh lists now and then, which keeps each one's history short.
	hotLists         = 2
	opsPerGeneration = 2000

	pushScript = "return redis.call('RPUSH', KEYS[1], ARGV[1])"
)

var everyKind = []Kind{Push, Push, Push, PushTransaction, PushScript, ReadLength, ReadLength, ReadLength, ReadLast, ReadLast}

type client struct {
	load   *Load
	number int
	proxy  *Proxy
	random *rand.Rand

	conn *redisconn.Conn
	// life is how often the proxy had been killed before conn was made.
	life int64
}

func (c *client) run(ctx context.Context) {
	for ; ctx.Err() == nil; time.Sleep(time.Duration(c.random.Int64N(int64(c.load.pace.MaxThinkTime)))) {
		if c.conn == nil && !c.connect(ctx) {
			continue
		}
		batch := c.plan()
		if usable := c.exchange(batch); !usable {
			c.conn.Close()
			c.conn = nil
		}
		c.load.record(c.proxy, batch)
	}
	if c.conn != nil {
		c.conn.Close()
	}
}

func (c *client) connect(ctx context.Context) bool {
	c.life = c.proxy.life()
	conn, err := redisconn.Connect(ctx, c.proxy.Addr, nil)
	if err == nil {
		c.conn = redisconn.New(conn)
	}
	return err == nil
}

func (c *client) plan() []Op {
	batch := make([]Op, 1+c.random.IntN(maxPipeline))
	first := c.load.lastID.Add(int64(len(batch))) - int64(len(batch)) + 1
	generation := first / opsPerGeneration
	// An old list shows a replica that has lost data, where a hot one shows one that lags.
	if c.random.IntN(10) == 0 {
		generation = c.random.Int64N(generation + 1)
	}
	key := fmt.Sprintf("list:%d:%d", generation, c.random.IntN(hotLists))
	for i := range batch {
		batch[i] = Op{
			ID: first + int64(i), Client: c.number, Via: fmt.Sprint(c.proxy.Name, "#", c.life),
			Batch: first, Key: key, Kind: c.load.mix[c.random.IntN(len(c.load.mix))],
		}
	}
	return batch
}

func (op Op) commands() [][]string {
	id := strconv.FormatInt(op.ID, 10)
	switch op.Kind {
	case PushTransaction:
		return [][]string{{"MULTI"}, {"RPUSH", op.Key, id}, {"EXEC"}}
	case PushScript:
		return [][]string{{"EVAL", pushScript, "1", op.Key, id}}
	case ReadLength:
		return [][]string{{"LLEN", op.Key}}
	case ReadLast:
		return [][]string{{"LINDEX", op.Key, "-1"}}
	default:
		return [][]string{{"RPUSH", op.Key, id}}
	}
}

// exchange sends a pipeline and fills in the outcomes. It reports whether the connection goes on.
func (c *client) exchange(batch []Op) (usable bool) {
	usable = true
	var request []byte
	for _, op := range batch {
		for _, command := range op.commands() {
			request = resp.AppendCommand(request, command...)
		}
	}
	called := c.load.Now()
	err := c.conn.Send(time.Now().Add(redistest.Patience+c.load.d.HoldTimeout), request)
	for i := range batch {
		op := &batch[i]
		replies := make([]resp.Value, len(op.commands()))
		for j := 0; j < len(replies) && err == nil; j++ {
			replies[j], err = c.conn.Receive()
		}
		if op.Kind == PushTransaction && replies[0].HasCode("MASTERDOWN") {
			// A proxy that had no master to admit a new client by hangs up after refusing its MULTI.
			usable = false
		}
		op.Call, op.Return = called, c.load.Now()
		switch {
		case err == nil:
			op.judge(replies, slices.ContainsFunc(batch[i+1:], func(later Op) bool { return later.Kind.Writes() }))
		case c.proxy.life() != c.life:
			op.Outcome = Orphaned
		default:
			op.Outcome, op.Error = Wrong, err.Error()
		}
	}
	return usable && err == nil
}

// judge allows for what the proxy cannot send again: a script, and anything that a later write of
// the pipeline may have overtaken.
func (op *Op) judge(replies []resp.Value, beforeWrite bool) {
	last := replies[len(replies)-1]
	if op.Kind == PushTransaction && string(replies[0])+string(replies[1]) == "+OK\r\n+QUEUED\r\n" {
		if results := last.Elements(); len(results) == 1 && results[0].Kind() == resp.Integer {
			op.Outcome, op.Value = Done, results[0].Int()
			return
		}
	}
	switch {
	case op.Kind == ReadLast && (last.IsNull() || last.Kind() == resp.Bulk),
		op.Kind != ReadLast && op.Kind != PushTransaction && last.Kind() == resp.Integer:
		op.Outcome, op.Value = Done, last.Int()
		return
	case last.HasCode("UNCERTAIN") && (op.Kind.Writes() || beforeWrite):
		op.Outcome = Uncertain
	case last.HasCode("MASTERDOWN"), nodeRefused(replies) && (op.Kind == PushScript || beforeWrite):
		op.Outcome = Refused
	case !op.Kind.Writes() && last.IsError() && strings.Contains(string(last), "stopped answering"):
		// A partition has silenced two nodes under this read, which the proxy cannot tell from a read that hangs them.
		op.Outcome = Refused
	default:
		op.Outcome = Wrong
	}
	op.Error = string(slices.Concat(replies...))
}

func nodeRefused(replies []resp.Value) bool {
	return slices.ContainsFunc(replies, func(reply resp.Value) bool { return reply.HasCode("READONLY") || reply.HasCode("LOADING") })
}
