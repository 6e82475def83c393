// Package buffer owns the bytes of the data path: a pool of buffers for each event loop, and the
// input and output of one connection. It reads and writes the connection that it is handed, and
// knows nothing of RESP. No type here is safe for concurrent use.
package buffer

import (
	"math/bits"
	"sync"
)

const (
	smallestClass = 8  // 256 B
	chunkClass    = 16 // 64 KiB
	largestClass  = 24 // 16 MiB
	// ChunkSize is the most that is read from a client at once.
	ChunkSize = 1 << chunkClass
	// ScratchSize is the most that is read from a link at once.
	ScratchSize = 4 * ChunkSize
	// headroom lets a large value of a round size fit its class together with its framing.
	headroom = 8 << 10
	// DirectWrite is the size from which a write of its own is cheaper than a copy.
	DirectWrite = 16 << 10
	// spareBytes bounds each free list of a loop.
	spareBytes = 4 << 20
)

// largeBuffers go back to the garbage collector when they lie unused.
var largeBuffers [largestClass + 1]sync.Pool

// Pool lends buffers in classes of doubling size, so that idle clients need hold none.
type Pool struct {
	free [chunkClass + 1][][]byte
}

// Take returns an empty buffer with room for size bytes.
func (p *Pool) Take(size int) []byte {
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
	if size > ChunkSize {
		size = max(size-headroom, ChunkSize+1)
	}
	return max(bits.Len(uint(max(size, 1)-1)), smallestClass)
}

func classSize(class int) int {
	if class > chunkClass {
		return 1<<class + headroom
	}
	return 1 << class
}

// Give takes a buffer back. One that did not come from a pool is left to the garbage collector.
func (p *Pool) Give(buf []byte) {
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
func (p *Pool) grow(buf []byte, more int) []byte {
	if cap(buf)-len(buf) >= more {
		return buf
	}
	grown := append(p.Take(max(len(buf)+more, cap(buf)+cap(buf)/2)), buf...)
	p.Give(buf)
	return grown
}

// Append is the built-in append, for a buffer that is nil or came from the pool.
func (p *Pool) Append(buf, data []byte) []byte { return append(p.grow(buf, len(data)), data...) }
