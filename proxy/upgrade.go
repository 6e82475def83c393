package proxy

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/handover"
)

// The methods in this file are how the program passes its clients to another process. Their types are
// internal, and no promise.

// Offer describes the proxy to its successor.
func (p *Proxy) Offer() *handover.Offer {
	p.mu.Lock()
	defer p.mu.Unlock()
	return &handover.Offer{Version: handover.Version, Masters: slices.Collect(maps.Keys(p.masters)), FreeClientID: p.engine.FreeClientID()}
}

// Succeed must be called before Run, if clients are to be adopted.
func (p *Proxy) Succeed(offer *handover.Offer) { p.engine.BeginIDsAt(offer.FreeClientID) }

// HandOver makes Run, when its context ends, send its clients to the successor instead of closing them.
func (p *Proxy) HandOver(successor *handover.Channel) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var carried []*handover.Carried
	for _, m := range p.masters {
		carried = append(carried, m.upstream.RecordCarried())
	}
	outbox := p.engine.MoveClients()
	p.running.goroutines.Go(func() {
		var err error
		for _, record := range carried {
			err = errors.Join(err, successor.Send(handover.Message{Carried: record}))
		}
		for parcel := range outbox {
			if err == nil {
				if err = successor.Send(parcel.Message, parcel.Files...); err != nil {
					p.log.Error("the new process takes no more clients, so the rest are closed", "error", err)
				}
			}
			if err != nil {
				p.engine.StopMoving()
			}
			parcel.Close()
		}
	})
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
	conns, err := connectionsIn(parcel)
	if err == nil {
		m.entrance.Adopt(parcel.Client, conns)
	}
	return err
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
