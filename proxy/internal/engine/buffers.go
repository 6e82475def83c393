package engine

import (
	"math/bits"
	"sync"

	"github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"
)

const (
	smallestClass = 8  // 256 B
	chunkClass    = 16 // 64 KiB
	largestClass  = 24 // 16 MiB
	chunkSize     = 1 << chunkClass
	// scratchSize is the most that is read from a link at once, and chunkSize from a client.
	scratchSize = 4 * chunkSize
	// headroom lets a large value of a round size fit its class together with its framing.
	headroom = 8 << 10
	// directWrite is the size from which a write of its own is cheaper than a copy.
	directWrite = 16 << 10
	// spareBytes bounds each free list of a loop.
	spareBytes = 4 << 20
)

// largeBuffers go back to the garbage collector when they lie unused.
var largeBuffers [largestClass + 1]sync.Pool

// bufferPool lends buffers in classes of doubling size, so that idle clients need hold none.
type bufferPool struct {
	free [chunkClass + 1][][]byte
}

func (p *bufferPool) take(size int) []byte {
	class := classOf(size)
	switch {
	case class > largestClass:
		return make([]byte, 0, size)
	case class > chunkClass:
		if buf, ok := largeBuffers[class].Get().(*[]byte); ok {
			return *buf
		}
	case len(p.free[class]) > 0:
		last := len(p.free[class]) - 1
		buf := p.free[class][last]
		p.free[class][last] = nil
		p.free[class] = p.free[class][:last]
		return buf
	}
	return make([]byte, 0, classSize(class))
}

func classOf(size int) int {
	if size > chunkSize {
		size = max(size-headroom, chunkSize+1)
	}
	return max(bits.Len(uint(max(size, 1)-1)), smallestClass)
}

func classSize(class int) int {
	if class > chunkClass {
		return 1<<class + headroom
	}
	return 1 << class
}

func (p *bufferPool) give(buf []byte) {
	class := classOf(cap(buf))
	switch {
	case class > largestClass || cap(buf) != classSize(class):
	case class > chunkClass:
		empty := buf[:0]
		largeBuffers[class].Put(&empty)
	case len(p.free[class])<<class < spareBytes:
		p.free[class] = append(p.free[class], buf[:0])
	}
}

// grow returns buf, or a copy of it, with room for more bytes.
func (p *bufferPool) grow(buf []byte, more int) []byte {
	if cap(buf)-len(buf) >= more {
		return buf
	}
	grown := append(p.take(max(len(buf)+more, cap(buf)+cap(buf)/2)), buf...)
	p.give(buf)
	return grown
}

func (p *bufferPool) append(buf, data []byte) []byte { return append(p.grow(buf, len(data)), data...) }

// input is what a connection has sent and nobody has framed yet. Mostly that is nothing: bytes are
// read into the loop's scratch space, and only an unfinished frame is kept.
type input struct {
	buf      []byte
	start    int
	borrowed bool
}

func (in *input) bytes() []byte { return in.buf[in.start:] }

func (in *input) len() int { return len(in.buf) - in.start }

// held is the memory that the input keeps between reads.
func (in *input) held() int {
	if in.borrowed {
		return 0
	}
	return cap(in.buf)
}

// read reads once. wanted is the length that the unfinished frame is known to reach. The caller
// must call keep before anything else uses the scratch space.
func (in *input) read(conn eventloop.Conn, pool *bufferPool, scratch []byte, wanted int) error {
	// A short remnant moves back, as the read would otherwise be no larger than its own buffer.
	if max(in.len(), wanted) <= len(scratch)/4 {
		kept := copy(scratch, in.bytes())
		in.release(pool)
		n, err := conn.Read(scratch[kept:])
		in.buf, in.borrowed = scratch[:kept+n], true
		return err
	}
	// A length in a header is only a claim, so it earns memory as the bytes come.
	const trusted, least = 2 << 20, 4 << 10
	if room := max(min(wanted-in.len(), max(in.len(), trusted)), least); cap(in.buf)-len(in.buf) < min(room, chunkSize) {
		in.moveTo(pool, in.len()+max(room, in.len()/2))
	}
	n, err := conn.Read(in.buf[len(in.buf):cap(in.buf)])
	in.buf = in.buf[:len(in.buf)+n]
	return err
}

func (in *input) moveTo(pool *bufferPool, size int) {
	moved := append(pool.take(size), in.bytes()...)
	in.release(pool)
	in.buf = moved
}

// keep saves what is left of the input, or gives its buffer back.
func (in *input) keep(pool *bufferPool) {
	if in.len() == 0 {
		in.release(pool)
	} else if in.borrowed {
		in.moveTo(pool, in.len())
	}
}

// compact leaves a buffer that earlier frames have made large, so that the unfinished one is not
// blamed for it.
func (in *input) compact(pool *bufferPool) {
	if in.start > 0 && in.len() < in.held()/2 {
		in.moveTo(pool, in.len())
	}
}

// detach hands over the buffer of a large frame that begins it, to save copying the frame.
func (in *input) detach(pool *bufferPool, frame []byte) (owned []byte, ok bool) {
	if len(frame) < chunkSize || in.borrowed || &frame[0] != &in.buf[0] || len(frame) < in.len()/2 {
		return nil, false
	}
	owned, rest := in.buf[:len(frame)], in.buf[len(frame):]
	in.buf = pool.append(nil, rest)
	return owned, true
}

func (in *input) release(pool *bufferPool) {
	if !in.borrowed && in.buf != nil {
		pool.give(in.buf)
	}
	*in = input{}
}

// output is what a connection has yet to be sent, in chunks so that a backlog is never copied.
type output struct {
	full [][]byte
	last []byte
	// sent is how much of the first chunk has gone.
	sent int
	size int
	// fullCap is the memory that full takes up.
	fullCap int
	// usual is how much the last flush had to write, up to a chunk. The next is likely to be alike.
	usual int
}

func (out *output) held() int { return out.fullCap + cap(out.last) }

func (out *output) append(pool *bufferPool, data []byte) {
	if cap(out.last)-len(out.last) < len(data) {
		if len(out.last) > 0 && len(out.last)+len(data) > chunkSize {
			out.full, out.fullCap = append(out.full, out.last), out.fullCap+cap(out.last)
			out.last = pool.take(max(len(data), chunkSize))
		} else {
			out.last = pool.grow(out.last, max(len(data), 3*len(out.last)%chunkSize, out.usual-len(out.last)))
		}
	}
	out.last = append(out.last, data...)
	out.size += len(data)
}

// write queues data. Much of it goes straight to the connection if nothing is waiting, and the
// number of those bytes is returned. An error is left for flush to meet.
func (out *output) write(conn eventloop.Conn, pool *bufferPool, data []byte) (written int) {
	if len(data) >= directWrite && out.size == 0 {
		written, _ = conn.Write(data)
	}
	out.append(pool, data[written:])
	return written
}

// flush writes as much as the connection takes.
func (out *output) flush(conn eventloop.Conn, pool *bufferPool) (written int, err error) {
	out.usual = min(out.size, chunkSize)
	for out.size > 0 {
		chunk := out.last
		if len(out.full) > 0 {
			chunk = out.full[0]
		}
		n, err := conn.Write(chunk[out.sent:])
		written, out.sent, out.size = written+n, out.sent+n, out.size-n
		if err != nil || out.sent < len(chunk) {
			return written, err
		}
		pool.give(chunk)
		if out.sent = 0; len(out.full) > 0 {
			out.full[0], out.full, out.fullCap = nil, out.full[1:], out.fullCap-cap(chunk)
		} else {
			out.last, out.full = nil, nil
		}
	}
	return written, nil
}

func (out *output) release(pool *bufferPool) {
	for _, chunk := range out.full {
		pool.give(chunk)
	}
	pool.give(out.last)
	*out = output{}
}
