package upstream

import (
	"errors"
	"os"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/proof"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// muffled is how many bytes must arrive before the kernel reports a resting listener's socket as readable.
const muffled = 256 << 10

// attention is how long an attentive listener may take to notice that a checkpoint is urgent.
const attention = 10 * time.Millisecond

// ear is a connection that has subscribed.
type ear struct {
	conn     *conn
	recorder *proof.Recorder
	last     proof.Checkpoint
	// runID is empty if the node has not told it.
	runID string
	// news is true if the loops have yet to be told of a receipt.
	news bool
}

// upToDate reports whether the master has just shown that there is nothing new to hear.
func (e *ear) upToDate(term *Term) bool {
	if term == nil || time.Since(e.last.At) > idleCheckpoint {
		return false
	}
	reading := term.lastReading.Load()
	return reading != nil && time.Since(reading.began) < idleReading+checkpointInterval/2 &&
		reading.position == readpool.Position{History: e.last.History, Offset: e.last.Offset}
}

// checkpoint asks where the node stands, and takes in the beacons that come before the answer.
func (e *ear) checkpoint() error {
	c := e.conn
	defer e.tellNews()
	// The two must be answered together, before the node reads more from its master.
	wire := c.encode(c.encode(nil, []string{"INFO", "stats"}), []string{"INFO", "replication"})
	if err := c.redis.Send(time.Now().Add(listenerPatience), wire); err != nil {
		return err
	}
	stats, err := e.nextReply()
	if err != nil {
		return err
	}
	replication, err := e.nextReply()
	if err != nil || replication.HasCode("BUSY") {
		return err
	}
	if replication.IsError() {
		return refusedError(replication)
	}
	e.last = parseCheckpoint(stats.Text(), replication.Text())
	e.recorder.Checkpoint(e.last)
	return nil
}

func (e *ear) nextReply() (resp.Value, error) {
	for {
		frame, err := e.conn.redis.Receive()
		if err != nil || frame.Kind() != resp.Push {
			return frame, err
		}
		if err := e.take(frame); err != nil {
			return nil, err
		}
	}
}

// take passes a push's beacon on.
func (e *ear) take(push resp.Value) error {
	message, kind := messageIn(push)
	if message == nil {
		return errUnsubscribed
	}
	beacon, ok := proof.ParseBeacon(message.Text())
	if !ok {
		return nil
	}
	e.recorder.Hear(beacon, kind)
	if route := e.conn.upstream.Route(); route.Term != nil && route.Term.Receipts.Attended() {
		e.news = route.Term.Receipts.hear(e.runID, beacon, route.Settings, time.Now()) || e.news
	}
	if e.news && !e.conn.redis.Buffered() {
		e.tellNews()
	}
	return nil
}

func (e *ear) tellNews() {
	if e.news {
		e.news = false
		e.conn.upstream.options.Notify()
	}
}

// attend takes beacons as they come, for a moment.
func (e *ear) attend() error {
	defer e.tellNews()
	if err := e.conn.redis.AwaitUntil(time.Now().Add(attention)); err != nil {
		return err
	}
	for {
		frame, err := e.conn.redis.Receive()
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return nil
		}
		if err == nil {
			err = e.take(frame)
		}
		if err != nil {
			return err
		}
	}
}

var errUnsubscribed = errors.New("the node has ended the subscription")

// messageIn returns nil for a push that is no message.
func messageIn(push resp.Value) (message resp.Value, kind proof.Kinds) {
	verb, rest := push.Open().Cut()
	_, rest = rest.Cut()
	message, _ = rest.Cut()
	switch string(verb.Text()) {
	case "smessage":
		return message, proof.Sharded
	case "message":
		return message, proof.Plain
	default:
		return nil, 0
	}
}

func isMessage(frame resp.Value) bool {
	message, _ := messageIn(frame)
	return frame.Kind() == resp.Push && message != nil
}

func parseCheckpoint(stats, replication redisconn.Info) proof.Checkpoint {
	at := proof.Checkpoint{
		At: time.Now(), History: replication.Text("master_replid"), Offset: replication.Int("master_repl_offset"), BacklogFrom: -1,
	}
	if replication.Int("repl_backlog_active") == 1 {
		at.BacklogFrom = replication.Int("repl_backlog_first_byte_offset") - 1
	}
	if read := stats.Int("total_net_repl_input_bytes"); read > 0 && replication.Text("master_link_status") == "up" {
		at.OffStream, at.HasOffStream = read-replication.Int("slave_read_repl_offset"), true
	}
	if replication.Text("role") == "master" {
		parent := parentIn(replication)
		at.Parent, at.ParentEnd = parent.History, parent.Offset
	}
	return at
}
