package proxy

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/handover"
)

// The methods in this file are how the program passes its clients to another process. Their types are
// internal, and no promise.

const (
	// answerLife is several times the interval at which a master is read.
	answerLife = time.Second
	// termPatience bounds the wait for a master that the predecessor has reached first. checkPatience takes its place
	// once this process's Sentinel has found that master too, so that only the proxy's own check of it is missing.
	termPatience  = 500 * time.Millisecond
	checkPatience = 5 * time.Second
)

// Offer describes the proxy to its successor.
func (p *Proxy) Offer() *handover.Offer {
	p.mu.Lock()
	defer p.mu.Unlock()
	return &handover.Offer{Version: handover.Version, Masters: slices.Collect(maps.Keys(p.masters)), FreeClientID: p.engine.FreeClientID()}
}

// Answering returns the run ID of each master that has just said to the proxy that it is one.
func (p *Proxy) Answering() map[string]string {
	p.mu.Lock()
	defer p.mu.Unlock()
	runIDs := map[string]string{}
	for name, m := range p.masters {
		if term := m.upstream.Route().Term; term != nil {
			if _, at := term.Confirmed(); time.Since(at) < answerLife {
				runIDs[name] = term.Master.RunID
			}
		}
	}
	return runIDs
}

// Succeed must be called before Run, if clients are to be adopted. Run then leaves new clients to the
// predecessor until BeginAccepting.
func (p *Proxy) Succeed(offer *handover.Offer) {
	p.engine.BeginIDsAt(offer.FreeClientID)
	p.onTrial = true
}

// BeginAccepting follows Succeed.
func (p *Proxy) BeginAccepting() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.onTrial = false
	if p.running == nil || p.running.accepting.Err() == nil {
		p.startNew()
	}
}

// HandOver makes Run, when its context ends, send its clients to the successor instead of closing them. Once
// stopping is closed, those that are left are closed as usual.
func (p *Proxy) HandOver(successor *handover.Channel, stopping <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	masters := slices.Collect(maps.Values(p.masters))
	outbox, run := p.engine.MoveClients(), p.running
	run.goroutines.Go(func() {
		select {
		case <-stopping:
			p.engine.StopMoving()
		case <-run.following.Done():
		}
	})
	run.goroutines.Go(func() { p.sendAll(successor, masters, outbox) })
}

func (p *Proxy) sendAll(successor *handover.Channel, masters []*master, outbox <-chan handover.Parcel) {
	var err error
	send := func(m handover.Message, files ...*os.File) {
		if err != nil {
			return
		}
		if err = successor.Send(m, files...); err != nil {
			p.log.Error("the new process takes no more clients, so the rest are closed", "error", err)
			p.engine.StopMoving()
		}
	}
	carried := make([]*handover.Carried, len(masters))
	for i, m := range masters {
		carried[i] = m.upstream.RecordCarried()
		send(handover.Message{Carried: carried[i]})
	}
	for parcel := range outbox {
		send(parcel.Message, parcel.Files...)
		parcel.Close()
	}
	for i, m := range masters {
		send(handover.Message{Carried: addedSince(carried[i], m.upstream.RecordCarried())})
	}
}

// addedSince leaves out what has been sent, which the successor's own clients may have changed since.
func addedSince(sent, now *handover.Carried) *handover.Carried {
	bodies := map[string]bool{}
	for _, script := range sent.Scripts {
		bodies[script.Body] = true
	}
	now.Scripts = slices.DeleteFunc(now.Scripts, func(s handover.Script) bool { return bodies[s.Body] })
	now.Settings = slices.DeleteFunc(now.Settings, func(s handover.Setting) bool { return slices.Contains(sent.Settings, s) })
	return now
}

// Adopt takes what a predecessor's HandOver has sent. The caller must close the parcel afterwards.
func (p *Proxy) Adopt(parcel handover.Parcel) error {
	var name string
	if parcel.Carried != nil {
		name = parcel.Carried.Name
	} else {
		name = parcel.Client.Name
	}
	p.mu.Lock()
	m := p.masters[name]
	p.mu.Unlock()
	switch {
	case m == nil:
		return fmt.Errorf("master %q is no longer served", name)
	case parcel.Carried != nil:
		m.upstream.AdoptCarried(parcel.Carried)
		return nil
	}
	if parcel.Client.Link != nil {
		m.awaitTerm(parcel.Client.MasterID)
	}
	conns, err := connectionsIn(parcel)
	if err == nil {
		m.entrance.Adopt(parcel.Client, conns)
	}
	return err
}

// awaitTerm keeps a link from being dropped only because this process is a moment behind. It waits once for each master.
func (m *master) awaitTerm(runID string) {
	if m.awaited == runID {
		return
	}
	m.awaited = runID
	for began := time.Now(); time.Since(began) < checkPatience; time.Sleep(time.Millisecond) {
		if term := m.upstream.Route().Term; term != nil && term.Master.RunID == runID {
			return
		}
		if time.Since(began) >= termPatience && !m.upstream.Expects(runID) {
			return
		}
	}
}

func connectionsIn(parcel handover.Parcel) (conns []net.Conn, err error) {
	if hasLink := parcel.Client.Link != nil; len(parcel.Files) == 0 || hasLink != (len(parcel.Files) == 2) {
		return nil, errors.New("its connection did not arrive; this process may be out of descriptors")
	}
	for _, file := range parcel.Files {
		conn, err := net.FileConn(file)
		if err != nil {
			for _, opened := range conns {
				_ = opened.Close()
			}
			return nil, err
		}
		conns = append(conns, conn)
	}
	return conns, nil
}
