package proof_test

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/proof"
)

const (
	history = "old"
	trail   = proof.TrailID(7)
	// backlogSize is small, so that a replica's backlog often fails to reach back to the last checkpoint.
	backlogSize = 3
)

// entry is one byte of the master's stream: a beacon, a write, or something of another client's.
type entry struct {
	beacon uint64
	write  *proof.Write
}

// world is a master, one link to it, and one replica with a listener.
type world struct {
	t   *rapid.T
	now time.Time

	// wire has what the link has sent and the master has yet to execute.
	wire, stream []entry
	sent         []*proof.Write
	lastBeacon   uint64
	read         int64

	// The replica has stream[:offset]. offStream counts the bytes of full resyncs.
	offset, backlogFrom, offStream int64
	tellsOffStream, promoted       bool

	ledger   proof.Ledger
	recorder *proof.Recorder
}

func (w *world) send() {
	if w.lastBeacon == 0 || rapid.Bool().Draw(w.t, "new batch") {
		w.lastBeacon++
		w.wire = append(w.wire, entry{beacon: w.lastBeacon})
		w.sent = append(w.sent, &proof.Write{History: history, Offset: w.read, Beacon: w.lastBeacon, Kind: proof.Sharded})
	} else {
		sameBatch := *w.sent[len(w.sent)-1]
		w.sent = append(w.sent, &sameBatch)
	}
	w.wire = append(w.wire, entry{write: w.sent[len(w.sent)-1]})
}

func (w *world) execute() {
	if len(w.wire) > 0 {
		w.stream, w.wire = append(w.stream, w.wire[0]), w.wire[1:]
	}
}

func (w *world) replicate() {
	if w.offset == int64(len(w.stream)) {
		return
	}
	if number := w.stream[w.offset].beacon; number > 0 && w.recorder != nil {
		w.recorder.Hear(proof.Beacon{Trail: trail, Number: number}, proof.Sharded)
	}
	w.offset++
	w.backlogFrom = max(w.backlogFrom, w.offset-backlogSize)
}

func (w *world) resync() {
	w.offset = int64(len(w.stream))
	w.backlogFrom = w.offset
	w.offStream += 1000
}

func (w *world) checkpoint() {
	if w.recorder == nil {
		w.recorder = w.ledger.Record(proof.AllKinds)
	}
	w.now = w.now.Add(time.Millisecond)
	at := proof.Checkpoint{At: w.now, History: history, Offset: w.offset, BacklogFrom: w.backlogFrom}
	if w.promoted {
		at.History, at.Parent, at.ParentEnd = "new", history, w.offset
	} else if w.tellsOffStream {
		at.OffStream, at.HasOffStream = w.offStream, true
	}
	w.recorder.Checkpoint(at)
}

func (w *world) loseListener() {
	if w.recorder != nil {
		w.recorder.Close(w.now)
		w.recorder = nil
	}
}

func (w *world) run(steps ...func()) {
	steps = append(steps, w.send, w.send, w.execute, w.execute, w.execute, w.execute, w.replicate, w.replicate, w.replicate, w.checkpoint,
		func() { w.stream = append(w.stream, entry{}) }, func() { w.read = int64(len(w.stream)) })
	for range rapid.IntRange(0, 80).Draw(w.t, "steps") {
		steps[rapid.IntRange(0, len(steps)-1).Draw(w.t, "step")]()
	}
}

// promote returns the evidence, and which writes and beacons the new master has.
func (w *world) promote() (evidence *proof.Evidence, has map[entry]bool) {
	w.promoted = true
	w.checkpoint()
	has = map[entry]bool{}
	for _, e := range w.stream[:w.offset] {
		has[e] = true
	}
	return &proof.Evidence{Ends: map[string]int64{history: w.offset}, Views: w.ledger.Views(trail), NoneRefused: true}, has
}

func newWorld(t *rapid.T) *world {
	return &world{t: t, now: time.Unix(1, 0), tellsOffStream: rapid.Bool().Draw(t, "tells")}
}

func TestNoFindingIsWrong(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		for range 20 {
			w := newWorld(t)
			w.run(w.resync, w.loseListener)
			evidence, has := w.promote()
			for i, write := range w.sent {
				finding, there := evidence.Judge(*write), has[entry{write: write}]
				if there && (finding == proof.Absent || finding == proof.Undone) || !there && finding == proof.Survived {
					t.Fatalf("write %d has finding %d, but that the master has it is %v", i, finding, there)
				}
			}
		}
	})
}

func TestAnUnbrokenListenerProvesEveryMissingBatch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(t)
		w.tellsOffStream = true
		w.checkpoint()
		w.run()
		w.checkpoint()
		evidence, has := w.promote()
		for i, write := range w.sent {
			if finding := evidence.Judge(*write); !has[entry{beacon: write.Beacon}] && finding != proof.Absent {
				t.Fatalf("write %d, whose beacon the master lacks, has finding %d", i, finding)
			}
		}
	})
}

func TestABeaconThatMayHaveBeenRefusedProvesNothing(t *testing.T) {
	at := func(second int64) time.Time { return time.Unix(second, 0) }
	write := proof.Write{History: history, Offset: 10, ReadAt: at(5), Beacon: 3, Kind: proof.Sharded}
	view := proof.View{History: history, UpTo: 20, GrewAt: at(6), Hears: proof.Sharded, Last: 2}
	for heeded, want := range map[proof.Period]proof.Finding{
		{From: at(5), Until: at(6)}: proof.Absent,
		{From: at(6), Until: at(9)}: proof.Unknown,
		{From: at(1), Until: at(5)}: proof.Unknown,
		{}:                          proof.Unknown,
	} {
		evidence := proof.Evidence{Ends: map[string]int64{history: 20}, Views: []proof.View{view}, Heeded: heeded}
		if got := evidence.Judge(write); got != want {
			t.Errorf("with beacons heeded during %v, the finding is %d, want %d", heeded, got, want)
		}
	}
}
