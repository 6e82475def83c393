package buffer

import "github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"

// Output is what a connection has yet to be sent, in chunks so that a backlog is never copied.
type Output struct {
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

// Len is how many bytes are waiting.
func (out *Output) Len() int { return out.size }

// Chunks is how many buffers are waiting before the one that is being filled.
func (out *Output) Chunks() int { return len(out.full) }

// Memory is what the output takes up.
func (out *Output) Memory() int { return out.fullCap + cap(out.last) }

func (out *Output) append(pool *Pool, data []byte) {
	if cap(out.last)-len(out.last) < len(data) {
		if len(out.last) > 0 && len(out.last)+len(data) > ChunkSize {
			out.full, out.fullCap = append(out.full, out.last), out.fullCap+cap(out.last)
			out.last = pool.Take(max(len(data), ChunkSize))
		} else {
			out.last = pool.grow(out.last, max(len(data), 3*len(out.last)%ChunkSize, out.usual-len(out.last)))
		}
	}
	out.last = append(out.last, data...)
	out.size += len(data)
}

// Write queues data. Much of it goes straight to the connection if nothing is waiting, and the
// number of those bytes is returned. An error is left for Flush to meet.
func (out *Output) Write(conn eventloop.Conn, pool *Pool, data []byte) (written int) {
	if len(data) >= DirectWrite && out.size == 0 {
		written, _ = conn.Write(data)
	}
	out.append(pool, data[written:])
	return written
}

// Flush writes as much as the connection takes.
func (out *Output) Flush(conn eventloop.Conn, pool *Pool) (written int, err error) {
	out.usual = min(out.size, ChunkSize)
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
		pool.Give(chunk)
		out.sent = 0
		if len(out.full) > 0 {
			out.full[0], out.full, out.fullCap = nil, out.full[1:], out.fullCap-cap(chunk)
		} else {
			out.last, out.full = nil, nil
		}
	}
	return written, nil
}

// Release drops all the output.
func (out *Output) Release(pool *Pool) {
	for _, chunk := range out.full {
		pool.Give(chunk)
	}
	pool.Give(out.last)
	*out = Output{}
}
