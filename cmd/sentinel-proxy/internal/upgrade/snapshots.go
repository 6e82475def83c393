package upgrade

import (
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/handover"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

func recordOf(name string, s *topology.Snapshot) *handover.Snapshot {
	record := &handover.Snapshot{
		Name: name, Seq: s.Seq, Epoch: s.Epoch, Master: handover.Node(s.Master), Up: s.State == topology.MasterUp, Refusal: s.Refusal,
		Hold: s.Hold, HandedOverFrom: s.HandedOverFrom, LeaseEnds: s.Lease,
		DownAfter: s.DownAfter, Username: s.Username, Password: string(s.Password), RenamedCommands: s.RenamedCommands,
	}
	for _, replica := range s.Replicas {
		record.Replicas = append(record.Replicas, handover.Node(replica))
	}
	return record
}

func snapshotFrom(record *handover.Snapshot) *topology.Snapshot {
	s := &topology.Snapshot{
		Seq: record.Seq, Epoch: record.Epoch, Master: topology.Node(record.Master), State: topology.MasterDown, Refusal: record.Refusal,
		Hold: record.Hold, HandedOverFrom: record.HandedOverFrom,
		DownAfter: record.DownAfter, Username: record.Username, Password: config.Secret(record.Password), RenamedCommands: record.RenamedCommands,
	}
	if record.Up {
		s.State = topology.MasterUp
	}
	if !record.LeaseEnds.IsZero() {
		// From here on it is on the monotonic clock again.
		s.Lease = time.Now().Add(time.Until(record.LeaseEnds))
	}
	for _, replica := range record.Replicas {
		s.Replicas = append(s.Replicas, topology.Node(replica))
	}
	return s
}

// remoteFeed is one master as the successor's Sentinel sees it.
type remoteFeed struct {
	name    string
	latest  atomic.Pointer[topology.Snapshot]
	changed chan struct{}
	hints   chan<- *handover.Hint
}

func newRemoteFeed(name string, hints chan<- *handover.Hint) *remoteFeed {
	f := &remoteFeed{name: name, changed: make(chan struct{}, 1), hints: hints}
	f.latest.Store(&topology.Snapshot{State: topology.MasterUnknown})
	return f
}

func (f *remoteFeed) Latest() *topology.Snapshot { return f.latest.Load() }
func (f *remoteFeed) Changed() <-chan struct{}   { return f.changed }
func (f *remoteFeed) Suspect(addr string)        { f.hint(&handover.Hint{Name: f.name, Suspect: addr}) }
func (f *remoteFeed) Settled(seq uint64)         { f.hint(&handover.Hint{Name: f.name, Settled: seq}) }

// hint may drop one. The Sentinel probes anyway, and waits for a proxy only so long.
func (f *remoteFeed) hint(h *handover.Hint) {
	select {
	case f.hints <- h:
	default:
	}
}

func (f *remoteFeed) publish(s *topology.Snapshot) {
	f.latest.Store(s)
	wait.Wake(f.changed)
}

// orphan holds all commands, because nobody is left to say who the master is.
func (f *remoteFeed) orphan() {
	if last := *f.latest.Load(); last.State != topology.MasterUnknown {
		last.Seq, last.State = last.Seq+1, topology.MasterDown
		f.publish(&last)
	}
}
