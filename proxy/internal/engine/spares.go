package engine

import (
	"cmp"
	"slices"
	"unsafe"
)

const (
	// maxSpares bounds the free list, and tidySpares the part of it that is kept in order.
	maxSpares  = 16 << 10
	tidySpares = 2 << 10
)

// spares is a loop's requests that are free for reuse, last in first out.
type spares struct {
	list   []*request
	untidy bool
}

// tidy puts the requests back in the order of their addresses. A pipeline's then lie side by side,
// where the processor fetches them ahead.
func (s *spares) tidy() {
	if !s.untidy {
		return
	}
	s.untidy = false
	address := func(r *request) uintptr { return uintptr(unsafe.Pointer(r)) } //nolint:gosec // It is only compared.
	slices.SortFunc(s.list[max(len(s.list)-tidySpares, 0):], func(a, b *request) int { return cmp.Compare(address(b), address(a)) })
}

func (w *worker) newRequest() *request {
	s := &w.spare
	if len(s.list) == 0 {
		return &request{}
	}
	last := len(s.list) - 1
	r := s.list[last]
	s.list[last], s.list = nil, s.list[:last]
	return r
}

func (w *worker) recycle(r *request) {
	if cap(r.raw) > inlineSize {
		w.buffers.give(r.raw)
	}
	if r.reply != nil {
		w.buffers.give(r.reply)
	}
	if s := &w.spare; len(s.list) < maxSpares {
		*r = request{}
		s.list, s.untidy = append(s.list, r), true
	}
}
