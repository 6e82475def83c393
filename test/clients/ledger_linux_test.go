//go:build clients

package clients_test

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

// ledger records what became of each write. It is kept outside Redis, so no fault can touch it.
// A write is known by its number: a library pushes that on a list, and a framework makes a job of it.
type ledger struct {
	mu        sync.Mutex
	current   episode
	episodes  []episode
	writes    []entry
	incidents []incident
	// dials counts the connections that the application has begun, by address.
	dials map[string]int
}

// episode is one fault or change, from the rush before it until the application works again.
type episode struct {
	number int
	fault  rig.Fault
}

type entry struct {
	episode
	began time.Time
	// wait lasts until the reply or, if that is later, the first run of the job or receipt of the number.
	wait                       time.Duration
	answered, accepted, failed bool
	// effects is how often the number is on the list or was received, or the job ran.
	effects int
}

// incident is an error or an exit that the application met.
type incident struct {
	episode
	exit bool
	text string
}

func (l *ledger) update(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
}

func (l *ledger) enter(fault rig.Fault) {
	l.update(func() {
		l.current = episode{number: len(l.episodes), fault: fault}
		l.episodes = append(l.episodes, l.current)
	})
}

func (l *ledger) dialled(addr string) {
	l.update(func() {
		if l.dials == nil {
			l.dials = map[string]int{}
		}
		l.dials[addr]++
	})
}

func (l *ledger) dialsTo(addr string) (n int) {
	l.update(func() { n = l.dials[addr] })
	return n
}

func (l *ledger) begin() (id int) {
	l.update(func() {
		id = len(l.writes)
		l.writes = append(l.writes, entry{episode: l.current, began: time.Now()})
	})
	return id
}

func (l *ledger) answer(id int, err error) {
	l.update(func() {
		w := &l.writes[id]
		w.answered, w.accepted, w.wait = true, err == nil, time.Since(w.began)
	})
	if err != nil {
		l.sawError(err.Error())
	}
}

func (l *ledger) stored(id int) { l.update(func() { l.writes[id].effects++ }) }

func (l *ledger) ran(id int) {
	l.update(func() {
		w := &l.writes[id]
		if w.effects++; w.effects == 1 {
			w.wait = time.Since(w.began)
		}
	})
}

func (l *ledger) failed(id int) { l.update(func() { l.writes[id].failed = true }) }

func (l *ledger) sawError(text string) {
	l.update(func() { l.incidents = append(l.incidents, incident{episode: l.current, text: text}) })
}

func (l *ledger) sawExit(text string) {
	l.update(func() { l.incidents = append(l.incidents, incident{episode: l.current, exit: true, text: text}) })
}

func (l *ledger) size() (n int) {
	l.update(func() { n = len(l.writes) })
	return n
}

// count returns how many of the writes from first on meet a condition.
func (l *ledger) count(first int, condition func(entry) bool) (n int) {
	l.update(func() {
		for _, w := range l.writes[first:] {
			if condition(w) {
				n++
			}
		}
	})
	return n
}

func (w entry) unanswered() bool { return !w.answered }
func (w entry) missing() bool    { return w.accepted && w.effects == 0 }

// harm is what an application can suffer. No job in these tests ever fails of itself.
type harm struct{ errors, exits, lost, doubled, failed int }

func (h harm) worseThan(other harm) bool {
	return h.errors > other.errors || h.exits > other.exits || h.lost > other.lost || h.doubled > other.doubled || h.failed > other.failed
}

type tally struct {
	harm
	writes      int
	longestWait time.Duration
}

func (t tally) String() string {
	return fmt.Sprintf("%d writes, %d errors, %d exits, %d lost, %d doubled, %d wrongly failed, longest wait %.3f s",
		t.writes, t.errors, t.exits, t.lost, t.doubled, t.failed, t.longestWait.Seconds())
}

// tally sums up the episodes that wanted accepts. Call it once nothing adds to the ledger.
func (l *ledger) tally(wanted func(episode) bool) (t tally) {
	for _, w := range l.writes {
		if wanted(w.episode) {
			t.writes++
			t.longestWait = max(t.longestWait, w.wait)
			t.lost += oneIf(w.missing())
			t.doubled += oneIf(w.effects > 1)
			t.failed += oneIf(w.failed)
		}
	}
	for _, i := range l.incidents {
		if wanted(i.episode) {
			t.exits += oneIf(i.exit)
			t.errors += oneIf(!i.exit)
		}
	}
	return t
}

func (l *ledger) total() tally { return l.tally(func(episode) bool { return true }) }

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

// report logs each episode that did harm, and then the sums.
func (l *ledger) report(t *testing.T) {
	waits, harmful := map[rig.Fault][]time.Duration{}, 0
	for _, e := range l.episodes {
		sum := l.tally(func(other episode) bool { return other == e })
		waits[e.fault] = append(waits[e.fault], sum.longestWait)
		if sum.harm != (harm{}) {
			harmful++
			t.Logf("episode %d (%s): %v %q", e.number, e.fault, sum, l.textsOf(e.number))
		}
	}
	for _, fault := range slices.Sorted(maps.Keys(waits)) {
		sorted, sum := slices.Sorted(slices.Values(waits[fault])), l.tally(func(e episode) bool { return e.fault == fault })
		t.Logf("%2d × %-9s  %v, in the median one %.3f s", len(sorted), fault, sum, sorted[len(sorted)/2].Seconds())
	}
	t.Logf("%s: %v; %d episodes did harm", t.Name(), l.total(), harmful)
}

func (l *ledger) expectNoHarm(t *testing.T) {
	t.Helper()
	if got := l.total(); got.harm != (harm{}) {
		t.Errorf("the application came to harm: %v", got)
	}
}

func (l *ledger) expectWorkersToCarryOn(t *testing.T) {
	t.Helper()
	if got := l.total(); got.exits > 0 || got.failed > 0 {
		t.Errorf("there were %d exits, and %d jobs were wrongly failed", got.exits, got.failed)
	}
}

// textsOf returns an episode's exits, and the first few of its errors.
func (l *ledger) textsOf(number int) (texts []string) {
	const shown = 5
	for _, i := range l.incidents {
		if i.number == number && !slices.Contains(texts, i.text) && (i.exit || len(texts) < shown) {
			texts = append(texts, i.text)
		}
	}
	return texts
}

func TestTheLedgerCountsEachHarm(t *testing.T) {
	var l ledger
	for _, effects := range []int{1, 0, 0, 2, 3, 2} {
		id := l.begin()
		l.answer(id, nil)
		for range effects {
			l.stored(id)
		}
	}
	l.failed(0)
	l.failed(0)
	l.answer(l.begin(), errProgramEnded) // It was not accepted, so it is not lost.
	l.sawExit("status 1")
	if got, want := l.total().harm, (harm{errors: 1, exits: 1, lost: 2, doubled: 3, failed: 1}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
