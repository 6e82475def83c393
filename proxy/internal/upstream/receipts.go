package upstream

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/moment"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/proof"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// A beacon that arrives from a replica is a receipt: the replica has all that the master did before it. That
// spares the readings and reports which would otherwise tell, at an INFO on every node. They remain for
// whatever gets no receipt.

const (
	// The listeners pass on each beacon at once for receiptsWanted after the last wish for that.
	receiptsWanted = 200 * time.Millisecond
	// Receipts are relied on for receiptsTrusted after the last one.
	receiptsTrusted = 100 * time.Millisecond
	// ReceiptPatience is how long one is waited for before a reading is asked for too.
	ReceiptPatience = 5 * time.Millisecond
	// None counts once the last reading is older than receiptsConfirmed: the master may have followed another since.
	receiptsConfirmed = 3 * idleReading
	// maxReceipts bounds the trails that a map remembers. To forget one costs only a reading.
	maxReceipts = 16 << 10
)

// series is beacons with consecutive numbers. What lay in a gap may belong to a history that was abandoned.
type series struct{ first, last uint64 }

func (s series) has(number uint64) bool { return s.first <= number && number <= s.last }

// lastSeries has the newest series of each trail.
type lastSeries map[proof.TrailID]series

func (l lastSeries) add(b proof.Beacon) (isNew bool) {
	s, known := l[b.Trail]
	if b.Number <= s.last {
		return false
	}
	if !known || b.Number > s.last+1 {
		s.first = b.Number
	}
	if !known && len(l) >= maxReceipts {
		clear(l)
	}
	l[b.Trail] = series{s.first, b.Number}
	return true
}

// receiver is a replica process that follows the term's master.
type receiver struct {
	node *Node
	// promotable is true if its word counts as an acknowledgement.
	promotable bool
	heard      lastSeries
}

// Receipts are one term's. They are safe for concurrent use.
type Receipts struct {
	term                              *Term
	wantedAt, heardAt, acknowledgedAt moment.Atomic
	// attentive counts the listeners that are passing beacons on.
	attentive atomic.Int64

	mu           sync.Mutex
	receivers    []*receiver
	acknowledged lastSeries
}

// Want says that a client waits for replicas.
func (rs *Receipts) Want(now time.Time) {
	if !rs.wantedAt.Within(receiptsWanted/8, now) {
		rs.wantedAt.Set(now)
	}
}

// Attended reports whether a beacon that is sent now would be passed on.
func (rs *Receipts) Attended() bool { return rs.attentive.Load() > 0 }

// Arriving reports whether receipts have lately come from some replica.
func (rs *Receipts) Arriving(now time.Time) bool {
	return rs.Attended() && rs.heardAt.Within(receiptsTrusted, now)
}

// Acknowledging reports whether they have lately come from as many as write_acks asks for.
func (rs *Receipts) Acknowledging(now time.Time) bool {
	return rs.Attended() && rs.acknowledgedAt.Within(receiptsTrusted, now)
}

// Acknowledges reports whether that many replicas have shown that they have a write.
func (rs *Receipts) Acknowledges(write *Sending) bool {
	if write.Beacon == 0 || write.Trail.term != rs.term {
		return false
	}
	rs.mu.Lock()
	defer rs.mu.Unlock()
	held := rs.acknowledged[write.Trail.ID]
	return held.has(write.Beacon) && (write.Enclosed || held.has(write.Beacon+1))
}

// From reports whether a replica has shown that it has the beacon which was sent last.
func (rs *Receipts) From(replica *readpool.Replica, sent *Sending) bool {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for _, r := range rs.receivers {
		if r.node.Replica == replica {
			return sent.Trail.term == rs.term && r.heard[sent.Trail.ID].last >= sent.Beacon
		}
	}
	return false
}

// report takes what a replica has just said of itself. One that does not follow gives no receipts.
func (rs *Receipts) report(node *Node, follows, promotable bool) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for i, r := range rs.receivers {
		if r.node != node {
			continue
		}
		if r.promotable = promotable; !follows {
			rs.receivers = append(rs.receivers[:i], rs.receivers[i+1:]...)
		}
		return
	}
	if follows {
		rs.receivers = append(rs.receivers, &receiver{node: node, promotable: promotable, heard: lastSeries{}})
	}
}

// hear takes a beacon from the process with the run ID. It reports whether a client may now go on.
func (rs *Receipts) hear(runID string, b proof.Beacon, settings *config.Master, at time.Time) (useful bool) {
	if _, confirmed := rs.term.Confirmed(); runID == "" || at.Sub(confirmed) > receiptsConfirmed {
		return false
	}
	rs.mu.Lock()
	defer rs.mu.Unlock()
	holders, raised := 0, false
	for _, r := range rs.receivers {
		if r.node.RunID == runID && !raised {
			raised = r.heard.add(b)
		}
		if r.promotable && r.heard[b.Trail].has(b.Number) {
			holders++
		}
	}
	if !raised {
		return false
	}
	rs.heardAt.Set(at)
	if settings.WriteAcks > 0 && holders >= settings.WriteAcks && rs.acknowledged.add(b) {
		rs.acknowledgedAt.Set(at)
		return true
	}
	return settings.Reads == config.ReadsAllWrites
}
