// Package monitor makes MONITOR show what it would on one Redis. The master's own stream lacks the reads
// that went elsewhere, and names links in place of clients. While anyone monitors, the proxy therefore logs
// those reads, and sends a label ahead of each command for the master. The label comes back in the stream,
// and tells whose command follows, and which of the reads came before it.
package monitor

import (
	"crypto/rand"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

const (
	// A read stays in the log for lineLife, unless later ones take up maxLogged bytes.
	lineLife  = 2 * time.Second
	maxLogged = 32 << 20
	// repeated stands in a label in place of a client.
	repeated = "repeated"
)

// labelPrefix is secret, so that no client can have its commands shown as another's.
var labelPrefix = topology.ChannelPrefix + rand.Text()[:12] + ":"

type line struct {
	at    time.Time
	frame []byte
}

// Log is one master's latest reads. It is safe for concurrent use, and the zero value is ready.
type Log struct {
	views atomic.Int64

	mu    sync.Mutex
	lines []line
	// dropped counts the lines before those, which take up size bytes.
	dropped uint64
	size    int
}

// Watched reports whether anyone monitors. Add and Label are called only then.
func (l *Log) Watched() bool { return l.views.Load() > 0 }

// Add logs a read that the master will not see.
func (l *Log) Add(now time.Time, database int64, client string, args [][]byte) {
	frame := fmt.Appendf(nil, "+%d.%06d [%d %s]", now.Unix(), now.Nanosecond()/1000, database, client)
	for _, arg := range args {
		frame = appendQuoted(append(frame, ' '), arg)
	}
	frame = append(frame, "\r\n"...)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines, l.size = append(l.lines, line{now, frame}), l.size+len(frame)
	for l.size > maxLogged || len(l.lines) > 0 && now.Sub(l.lines[0].at) > lineLife {
		l.size -= len(l.lines[0].frame)
		l.lines[0], l.lines, l.dropped = line{}, l.lines[1:], l.dropped+1
	}
}

// Label returns the text to send ahead of a client's command. With no client, what follows is the proxy's own.
func (l *Log) Label(client string) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return labelPrefix + strconv.FormatUint(l.end(), 10) + ":" + client
}

// LabelRepeat is Label for a read that was logged, and now goes to the master after all. It is not shown again.
func (l *Log) LabelRepeat() string { return l.Label(repeated) }

func (l *Log) end() uint64 { return l.dropped + uint64(len(l.lines)) }

// appendQuoted escapes an argument as Redis does.
func appendQuoted(dst, arg []byte) []byte {
	const firstNamed, named = '\a', "abtn"
	dst = append(dst, '"')
	for _, c := range arg {
		switch {
		case c == '"' || c == '\\':
			dst = append(dst, '\\', c)
		case c == '\r':
			dst = append(dst, `\r`...)
		case firstNamed <= c && int(c-firstNamed) < len(named):
			dst = append(dst, '\\', named[c-firstNamed])
		case c < ' ' || c > '~':
			dst = fmt.Appendf(dst, `\x%02x`, c)
		default:
			dst = append(dst, c)
		}
	}
	return append(dst, '"')
}
