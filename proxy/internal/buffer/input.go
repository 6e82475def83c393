package buffer

import "github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"

// Input is what a connection has sent and nobody has framed yet. Mostly that is nothing: bytes are
// read into the loop's scratch space, and only an unfinished frame is kept.
type Input struct {
	buf      []byte
	start    int
	borrowed bool
}

// Bytes returns what is waiting. It is valid until the next call that takes a pool.
func (in *Input) Bytes() []byte { return in.buf[in.start:] }

// Len is the length of Bytes.
func (in *Input) Len() int { return len(in.buf) - in.start }

// Skip drops the first n bytes.
func (in *Input) Skip(n int) { in.start += n }

// Memory is what the input takes up between reads.
func (in *Input) Memory() int {
	if in.borrowed {
		return 0
	}
	return cap(in.buf)
}

// Read reads once. wanted is the length that the unfinished frame is known to reach. The caller
// must call Keep before anything else uses the scratch space.
func (in *Input) Read(conn eventloop.Conn, pool *Pool, scratch []byte, wanted int) error {
	// A short remnant moves back, as the read would otherwise be no larger than its own buffer.
	if max(in.Len(), wanted) <= len(scratch)/4 {
		kept := copy(scratch, in.Bytes())
		in.Release(pool)
		n, err := conn.Read(scratch[kept:])
		in.buf, in.borrowed = scratch[:kept+n], true
		return err
	}
	// A length in a header is only a claim, so it earns memory as the bytes come.
	const trusted, least = 2 << 20, 4 << 10
	if room := max(min(wanted-in.Len(), max(in.Len(), trusted)), least); cap(in.buf)-len(in.buf) < min(room, ChunkSize) {
		in.moveTo(pool, in.Len()+max(room, in.Len()/2))
	}
	n, err := conn.Read(in.buf[len(in.buf):cap(in.buf)])
	in.buf = in.buf[:len(in.buf)+n]
	return err
}

func (in *Input) moveTo(pool *Pool, size int) {
	moved := append(pool.Take(size), in.Bytes()...)
	in.Release(pool)
	in.buf = moved
}

// Keep saves what is left of the input, or gives its buffer back.
func (in *Input) Keep(pool *Pool) {
	if in.Len() == 0 {
		in.Release(pool)
	} else if in.borrowed {
		in.moveTo(pool, in.Len())
	}
}

// Compact moves an unfinished frame out of a buffer that earlier frames have made large. Otherwise
// its client would be blamed for memory that others needed.
func (in *Input) Compact(pool *Pool) {
	if in.start > 0 && in.Len() < in.Memory()/2 {
		in.moveTo(pool, in.Len())
	}
}

// Detach hands over the buffer of a large frame that begins it, to save copying the frame.
func (in *Input) Detach(pool *Pool, frame []byte) (owned []byte, ok bool) {
	if len(frame) < ChunkSize || in.borrowed || &frame[0] != &in.buf[0] || len(frame) < in.Len()/2 {
		return nil, false
	}
	owned, rest := in.buf[:len(frame)], in.buf[len(frame):]
	in.buf = pool.Append(nil, rest)
	return owned, true
}

// Release drops all the input.
func (in *Input) Release(pool *Pool) {
	if !in.borrowed && in.buf != nil {
		pool.Give(in.buf)
	}
	*in = Input{}
}

// Prepend puts bytes back before the input.
func (in *Input) Prepend(pool *Pool, data []byte) {
	joined := append(append(pool.Take(len(data)+in.Len()), data...), in.Bytes()...)
	in.Release(pool)
	in.buf = joined
}
