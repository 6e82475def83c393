package readpool

import (
	"math/rand/v2"
	"strconv"
	"testing"
	"time"
)

// bed drives a pool on a clock of its own.
type bed struct {
	*Pool
	now     time.Time
	history string
}

func newBed(options Options) *bed {
	options.MaxLag, options.Grace = time.Second, 10*time.Second
	return &bed{Pool: New(options), now: time.Unix(1, 0), history: "a"}
}

func (b *bed) master(offset int64) {
	b.ObserveMaster(b.BeginReading(b.now), b.now, Position{b.history, offset})
}

func (b *bed) report(r *Replica, offset int64, changes ...func(*Report)) {
	report := Report{Asked: b.now, Next: b.Next(), Position: Position{b.history, offset}, Following: true, LinkUp: true, Promotable: true}
	for _, change := range changes {
		change(&report)
	}
	b.ObserveReplica(r, report)
}

func (b *bed) serves(r *Replica, keys *Keys) bool {
	return b.PickReplica(b.Needs(keys), b.now, 0, func(other *Replica) bool { return other == r }) != nil
}

func key(name string) *Keys {
	var keys Keys
	keys.Add([]byte(name))
	return &keys
}

func TestAdmissionNeedsEverything(t *testing.T) {
	for name, flaw := range map[string]func(*Report){
		"syncing":       func(r *Report) { r.Following = false },
		"link down":     func(r *Report) { r.LinkUp = false },
		"other history": func(r *Report) { r.Position.History = "b" },
		"behind":        func(r *Report) { r.Position.Offset-- },
		"hidden":        func(r *Report) { r.Hidden = true },
	} {
		b := newBed(Options{})
		r := b.Add(false)
		b.master(10)
		b.report(r, 10, flaw)
		if b.Serving(r, b.now) {
			t.Errorf("%s: admitted", name)
		}
		b.report(r, 10)
		if !b.Serving(r, b.now) {
			t.Errorf("%s: not admitted once mended", name)
		}
	}
}

func TestLagBoundWidensOnlyWhileTheMasterIsSilent(t *testing.T) {
	b := newBed(Options{})
	r := b.Add(false)
	b.master(10)
	b.report(r, 10)
	b.BeginReading(b.now)
	b.report(r, 10, func(r *Report) { r.LinkUp = false })
	if !b.Serving(r, b.now.Add(10*time.Second)) || b.Serving(r, b.now.Add(12*time.Second)) {
		t.Error("a replica must serve for max_lag and the grace, and no longer")
	}
	b.now = b.now.Add(2 * time.Second)
	b.master(20)
	if b.Serving(r, b.now) {
		t.Error("the grace outlasted the silence")
	}
}

func TestAnEjectedReplicaNeedsALaterReport(t *testing.T) {
	b := newBed(Options{})
	r := b.Add(false)
	b.master(10)
	b.Eject(r, b.now)
	b.report(r, 10)
	if b.Serving(r, b.now) {
		t.Error("readmitted at once")
	}
	b.now = b.now.Add(2 * ejection)
	b.report(r, 10)
	if !b.Serving(r, b.now) {
		t.Error("never readmitted")
	}
}

func TestAcknowledgementsCountOnlyPromotableReplicas(t *testing.T) {
	b := newBed(Options{Acks: 2})
	first, second, backup := b.Add(false), b.Add(false), b.Add(false)
	ticket := b.Next()
	b.master(10)
	b.report(first, 10)
	b.report(second, 9)
	b.report(backup, 10, func(r *Report) { r.Promotable = false })
	if b.Acknowledged() >= ticket {
		t.Error("acknowledged by one promotable replica")
	}
	b.report(second, 10)
	if b.Acknowledged() != ticket {
		t.Error("not acknowledged by two")
	}
}

func TestReadsSpreadEvenly(t *testing.T) {
	b := newBed(Options{IncludeMaster: true})
	b.master(1)
	for range 2 {
		b.report(b.Add(false), 1)
	}
	served := map[*Replica]int{}
	for turn := range uint(30 * runLength) {
		r, _ := b.Pick(0, b.now, turn, nil)
		served[r]++
	}
	for _, reads := range served {
		if reads != 10*runLength {
			t.Fatalf("the three nodes served %v", served)
		}
	}
}

// TestNoReplicaServesAKeyThatItLacks interleaves writes, readings and replication at random.
func TestNoReplicaServesAKeyThatItLacks(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		b := newBed(Options{})
		r := b.Add(false)
		keys := []*Keys{key("a"), key("b"), key("c"), {all: true}}
		written := map[*Keys]int64{}
		var master, replica int64
		var inFlight []*Keys
		var finishReading func()
		var served int
		for range 5000 {
			switch k := keys[random.IntN(len(keys))]; random.IntN(12) {
			case 0:
				b.Mark(k)
				inFlight = append(inFlight, k)
			case 1, 2, 3:
				if len(inFlight) > 0 {
					master++
					written[inFlight[0]] = master
					b.Settle(inFlight[0])
					inFlight = inFlight[1:]
				}
			case 4, 5, 6:
				if finishReading != nil {
					finishReading()
					finishReading = nil
					break
				}
				ticket, offset := b.BeginReading(b.now), master
				finishReading = func() { b.ObserveMaster(ticket, b.now, Position{b.history, offset}) }
			case 7, 8:
				replica += random.Int64N(master - replica + 1)
				b.report(r, replica)
			default:
				if !b.serves(r, k) {
					break
				}
				served++
				for other, offset := range written {
					if k.Overlaps(other) && offset > replica {
						t.Fatalf("seed %d: a replica at %d serves a key written at %d", seed, replica, offset)
					}
				}
			}
		}
		if served == 0 {
			t.Fatalf("seed %d: nothing was served", seed)
		}
	}
}

func TestEveryKeyOfASetIsMarked(t *testing.T) {
	for count := 1; count < 40; count++ {
		var half, keys Keys
		for i := range count {
			half.Add([]byte(strconv.Itoa(i)))
		}
		keys.Merge(&half)
		b := newBed(Options{})
		b.Mark(&keys)
		for i := range count {
			if one := key(strconv.Itoa(i)); b.Needs(one) != Unreachable || !keys.Overlaps(one) || keys.Digest()&one.Digest() == 0 {
				t.Fatalf("key %d of %d is missed", i, count)
			}
		}
	}
}
