package readpool

import (
	"hash/maphash"
	"math"
	"slices"
)

var seed = maphash.MakeSeed()

// slot is a key's place in the table of marks. Keys that share one only cost reads on the master.
type slot = uint16

// Keys is the set of keys that a command touches, by hash. The zero value is empty.
type Keys struct {
	// The first few slots are held in place. Once there are more, many has them all.
	few   [3]slot
	count uint8
	all   bool
	many  *[]slot
}

func (k *Keys) slots() []slot {
	if k.many != nil {
		return *k.many
	}
	return k.few[:k.count]
}

// Add adds one key.
func (k *Keys) Add(key []byte) { k.add(slot(maphash.Bytes(seed, key))) }

func (k *Keys) add(s slot) {
	const firstCapacity = 32
	if int(k.count) < len(k.few) {
		k.few[k.count] = s
		k.count++
		return
	}
	if k.many == nil {
		k.many = new(append(make([]slot, 0, firstCapacity), k.few[:]...))
	}
	*k.many = append(*k.many, s)
}

// AddAll adds every key, for a command whose keys are not known.
func (k *Keys) AddAll() { k.all = true }

// Merge adds the keys of another set.
func (k *Keys) Merge(other *Keys) {
	k.all = k.all || other.all
	for _, s := range other.slots() {
		k.add(s)
	}
}

// Overlaps reports whether the sets may have a key in common.
func (k *Keys) Overlaps(other *Keys) bool {
	// Comparing large sets pair by pair is not worth its time.
	const maxPairs = 4096
	ours, theirs := k.slots(), other.slots()
	if k.all || other.all || len(ours)*len(theirs) > maxPairs {
		return k.Digest()&other.Digest() != 0
	}
	return slices.ContainsFunc(ours, func(s slot) bool { return slices.Contains(theirs, s) })
}

// Digest returns a summary in which sets that overlap have a bit in common.
func (k *Keys) Digest() uint64 {
	if k.all {
		return math.MaxUint64
	}
	var digest uint64
	for _, s := range k.slots() {
		digest |= 1 << (s % 64)
	}
	return digest
}
