package app

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/handover"
	"github.com/sentinel-proxy/sentinel-proxy/proxy"
)

const (
	// outagePatience is how long a successor is given to reach a master that this process cannot reach either.
	outagePatience = 2 * time.Second
	// routePatience is how long it is given for one that is well.
	routePatience = 5 * time.Second
)

// trial decides whether a successor is fit to take the clients. One with a wrong password or address is not.
type trial struct {
	// proxy is nil if this process has none.
	proxy *proxy.Proxy
	// before holds, by name, the run ID of each master that took commands when the trial was set up.
	before map[string]string
	// served are the successor's masters.
	served []string
}

func newTrial(p *proxy.Proxy) *trial {
	t := &trial{proxy: p}
	if p != nil {
		t.before = p.Answering()
		for _, m := range p.Stats().Masters {
			if !m.Writable {
				delete(t.before, m.Name)
			}
		}
	}
	return t
}

// begin returns the judge of the successor's reports.
func (t *trial) begin(ctx context.Context) func(*handover.Progress) (bool, error) {
	began := time.Now()
	return func(progress *handover.Progress) (bool, error) {
		t.served = progress.Served
		switch waited := time.Since(began); {
		case ctx.Err() != nil:
			return false, errors.New("this process was told to stop")
		case len(progress.Unreached) == 0 || waited < outagePatience:
			return len(progress.Unreached) == 0, nil
		default:
			at := slices.IndexFunc(progress.Unreached, t.staysWell)
			if at >= 0 && waited >= routePatience {
				return false, fmt.Errorf("it cannot reach master %q, which this process can; its own lines in the log say why", progress.Unreached[at])
			}
			return at < 0, nil
		}
	}
}

// staysWell reports whether this process still reaches the master that it had before. If so, a successor that
// cannot is at fault.
func (t *trial) staysWell(name string) bool {
	runID, was := t.before[name]
	return was && t.proxy.Answering()[name] == runID
}
