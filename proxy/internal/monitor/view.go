package monitor

import (
	"bytes"
	"math"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

const (
	// streamDelay is how long a read waits for the master's earlier commands to be shown, if no label says that they were.
	streamDelay = 25 * time.Millisecond
	maxLinks    = 16 << 10
)

var (
	fence = regexp.MustCompile(`^(ECHO|PING)" "fence-[0-9a-f]{16}"\r\n$`)
	// beaconOrLabel matches all the arguments, so that a client cannot hide a command behind its first.
	beaconOrLabel = regexp.MustCompile(`^` + topology.ChannelPrefix + `[^"]*(" "\d+:\d+(:\d+)?)?"\r\n$`)
)

// View is what one client is shown.
type View struct {
	log *Log
	// next is the number of the first read that it has not been shown.
	next uint64
	// clients says, by the address at which the master knows a link, whose commands are on it.
	clients map[string]string
	missed  bool
}

// Watch must be followed by the view's Close.
func (l *Log) Watch() *View {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.views.Add(1)
	return &View{log: l, next: l.end(), clients: map[string]string{}}
}

// Close ends the view.
func (v *View) Close() {
	l := v.log
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.views.Add(-1) == 0 {
		l.dropped, l.lines, l.size = l.end(), nil, 0
	}
}

// Missed reports whether reads have left the log before they were shown.
func (v *View) Missed() bool { return v.missed }

// Translate returns the frames to show for one of the master's stream.
func (v *View) Translate(frame []byte) []byte {
	// A frame is: +time [database address] "name" "argument"…
	heading, call, _ := bytes.Cut(frame, []byte(`] "`))
	_, source, _ := bytes.Cut(heading, []byte(" ["))
	_, link, _ := bytes.Cut(source, []byte(" "))
	_, arguments, _ := bytes.Cut(call, []byte(`" "`))
	if label, labels := bytes.CutPrefix(arguments, []byte(labelPrefix)); labels {
		return v.takeLabel(string(link), bytes.TrimSuffix(label, []byte("\"\r\n")))
	}
	if fence.Match(call) || beaconOrLabel.Match(arguments) {
		return nil
	}
	switch client := v.clients[string(link)]; client {
	case "":
		return frame
	case repeated:
		delete(v.clients, string(link))
		return nil
	default:
		return slices.Concat(heading[:len(heading)-len(link)], []byte(client), frame[len(heading):])
	}
}

func (v *View) takeLabel(link string, label []byte) (earlierReads []byte) {
	number, client, _ := bytes.Cut(label, []byte(":"))
	if len(v.clients) >= maxLinks {
		clear(v.clients)
	}
	v.clients[link] = string(client)
	end, _ := strconv.ParseUint(string(number), 10, 64)
	return v.reads(end, func(line) bool { return true })
}

// Due returns the reads that have waited long enough for a label.
func (v *View) Due(now time.Time) []byte {
	return v.reads(math.MaxUint64, func(read line) bool { return now.Sub(read.at) >= streamDelay })
}

func (v *View) reads(end uint64, due func(line) bool) (frames []byte) {
	l := v.log
	l.mu.Lock()
	defer l.mu.Unlock()
	if v.next < l.dropped {
		v.missed = true
		return nil
	}
	for ; v.next < min(end, l.end()) && due(l.lines[v.next-l.dropped]); v.next++ {
		frames = append(frames, l.lines[v.next-l.dropped].frame...)
	}
	return frames
}
