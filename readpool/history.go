package readpool

import (
	"sort"
	"time"
)

// maxReadings bounds a history. Past it every other reading goes, which only makes a replica that
// is far behind look a little further behind.
const maxReadings = 512

// reading is one answer of the master.
type reading struct {
	ticket Ticket
	began  time.Time
	offset int64
}

// history is the readings within one replication history, oldest first.
type history struct {
	id       string
	readings []reading
}

func (h *history) add(r reading) {
	if len(h.readings) == maxReadings {
		for i := range maxReadings / 2 {
			h.readings[i] = h.readings[2*i+1]
		}
		h.readings = h.readings[:maxReadings/2]
	}
	h.readings = append(h.readings, r)
}

func (h *history) newest() reading {
	if len(h.readings) == 0 {
		return reading{}
	}
	return h.readings[len(h.readings)-1]
}

// reached returns the newest reading before a ticket whose offset is at most the given one.
func (h *history) reached(offset int64, before Ticket) reading {
	n := sort.Search(len(h.readings), func(i int) bool {
		return h.readings[i].offset > offset || h.readings[i].ticket >= before
	})
	if n == 0 {
		return reading{}
	}
	return h.readings[n-1]
}

// after returns the oldest reading after a ticket, which must not be the newest.
func (h *history) after(ticket Ticket) reading {
	return h.readings[sort.Search(len(h.readings), func(i int) bool { return h.readings[i].ticket > ticket })]
}
