package status

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"text/tabwriter"
	"time"
)

// ErrTopOff is the answer of a process that keeps no sketches.
var ErrTopOff = errors.New("top is off: set top = true under [admin], and send SIGHUP")

// Top is who has lately made the load. Its JSON names are a promise to users. Keys and names are escaped as
// in a Go string, so that any bytes are text.
type Top struct {
	Masters []MasterTop `json:"masters"`
}

// MasterTop has four lists, each of which begins with its highest.
type MasterTop struct {
	Name          string  `json:"name"`
	WindowSeconds float64 `json:"window_seconds"`

	Keys     []HotKey      `json:"keys"`
	Clients  []BusyClient  `json:"clients"`
	Replies  []LargeReply  `json:"replies"`
	Commands []SlowCommand `json:"commands"`
}

// HotKey is an estimate.
type HotKey struct {
	Database  int64   `json:"database"`
	Key       string  `json:"key"`
	PerSecond float64 `json:"per_second"`
}

// Client is all the connections with one host, name and user.
type Client struct {
	Host string `json:"host"`
	Name string `json:"name"`
	User string `json:"user"`
}

// BusyClient is an estimate.
type BusyClient struct {
	Client
	PerSecond float64 `json:"per_second"`
}

// Call is a command and its first key. Key is nil if it has none.
type Call struct {
	Command  string  `json:"command"`
	Database int64   `json:"database"`
	Key      *string `json:"key"`
	Client   Client  `json:"client"`
}

// LargeReply is the largest to one call.
type LargeReply struct {
	Call
	Bytes int64 `json:"bytes"`
}

// SlowCommand is the longest that one call took, from its arrival to its reply.
type SlowCommand struct {
	Call
	Seconds float64 `json:"seconds"`
}

// FetchTop asks the admin endpoint at addr, as Fetch does.
func FetchTop(ctx context.Context, addr string) (Top, error) { return fetch[Top](ctx, addr, "top") }

// WriteText prints the lists for a terminal.
func (t Top) WriteText(out io.Writer) error {
	w := table{tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)}
	if len(t.Masters) == 0 {
		w.row("No master is proxied.")
	}
	for i, m := range t.Masters {
		if i > 0 {
			w.row()
		}
		w.top(m)
	}
	return w.Flush()
}

func (w table) top(m MasterTop) {
	w.row(fmt.Sprintf("%s, in the last %.0f s", m.Name, m.WindowSeconds))
	w.heading(len(m.Keys), "Hottest keys", "PER SECOND", "DB", "KEY")
	for _, k := range m.Keys {
		w.row("", rate(k.PerSecond), strconv.FormatInt(k.Database, 10), k.Key)
	}
	w.heading(len(m.Clients), "Busiest clients", "PER SECOND", "HOST", "USER", "NAME")
	for _, c := range m.Clients {
		w.row("", rate(c.PerSecond), c.Host, c.User, cmp.Or(c.Name, "-"))
	}
	w.heading(len(m.Replies), "Largest replies", "KiB", "COMMAND", "CLIENT", "KEY")
	for _, r := range m.Replies {
		w.call(strconv.FormatInt(r.Bytes>>10, 10), r.Call)
	}
	w.heading(len(m.Commands), "Slowest commands", "TIME", "COMMAND", "CLIENT", "KEY")
	for _, c := range m.Commands {
		w.call(seconds(c.Seconds, 100*time.Microsecond).String(), c.Call)
	}
}

func (w table) heading(rows int, title string, columns ...string) {
	w.row()
	w.row(title + choose(rows == 0, ": none", ""))
	if rows > 0 {
		w.row(append([]string{""}, columns...)...)
	}
}

func (w table) call(figure string, c Call) {
	key := "-"
	if c.Key != nil {
		key = *c.Key
	}
	w.row("", figure, c.Command, cmp.Or(c.Client.Name, c.Client.Host), key)
}

func rate(perSecond float64) string {
	return fmt.Sprintf(choose(perSecond < 10, "%.1f", "%.0f"), perSecond)
}
