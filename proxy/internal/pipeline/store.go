package pipeline

import (
	"cmp"
	"slices"
	"unsafe"

	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/buffer"
)

const (
	// RequestSize is the memory that a request takes up beside its command and its reply.
	RequestSize = int(unsafe.Sizeof(Request{}))
	// maxSpares bounds the free list, and tidySpares the part of it that is kept in order.
	maxSpares  = 16 << 10
	tidySpares = 2 << 10
)

// Store makes the requests of one event loop and takes them back, so that forwarding allocates nothing.
type Store struct {
	buffers *buffer.Pool
	// spares are reused last in, first out.
	spares []*Request
	untidy bool
}

// NewStore returns a store whose commands and replies live in the given pool.
func NewStore(buffers *buffer.Pool) *Store { return &Store{buffers: buffers} }

// New returns a request with a copy of the command.
func (s *Store) New(command []byte) *Request {
	r := s.take()
	if len(command) <= inlineSize {
		r.raw = append(r.inline[:0], command...)
	} else {
		r.raw = s.buffers.Append(nil, command)
	}
	return r
}

// Adopt returns a request that owns the command's buffer, which must be from the pool.
func (s *Store) Adopt(command []byte) *Request {
	r := s.take()
	r.raw = command
	return r
}

func (s *Store) take() *Request {
	if len(s.spares) == 0 {
		return &Request{}
	}
	last := len(s.spares) - 1
	r := s.spares[last]
	s.spares[last], s.spares = nil, s.spares[:last]
	return r
}

// Recycle takes back a request that is in no queue and on no link.
func (s *Store) Recycle(r *Request) {
	if cap(r.raw) > inlineSize {
		s.buffers.Give(r.raw)
	}
	if r.reply != nil {
		s.buffers.Give(r.reply)
	}
	if len(s.spares) < maxSpares {
		*r = Request{}
		s.spares, s.untidy = append(s.spares, r), true
	}
}

// Tidy puts the spare requests back in the order of their addresses. The requests of a pipeline
// then lie side by side, where the processor fetches them ahead.
func (s *Store) Tidy() {
	if !s.untidy {
		return
	}
	s.untidy = false
	address := func(r *Request) uintptr { return uintptr(unsafe.Pointer(r)) } //nolint:gosec // It is only compared.
	newest := s.spares[max(len(s.spares)-tidySpares, 0):]
	slices.SortFunc(newest, func(a, b *Request) int { return cmp.Compare(address(b), address(a)) })
}
