package pipeline

import "github.com/sentinel-proxy/sentinel-proxy/internal/traffic"

// A client's window is how many requests it may have on links. It shrinks with the size of its
// replies, so that a client which does not read them costs about windowBytes.
const (
	initialWindow = 16
	windowBytes   = 4 << 20
)

// flight sums up the requests that are on links.
type flight struct {
	inFlight, onMaster, window int
	// These summarise the keys of reads on replicas, and of writes, since there last were none.
	readDigest, writeDigest uint64
	// barrier is an exclusive request that is on a link.
	barrier *Request
}

// InFlight returns how many requests are on links.
func (f *flight) InFlight() int { return f.inFlight }

// OnMaster returns how many requests are on a link to the master.
func (f *flight) OnMaster() int { return f.onMaster }

// OnReplicas returns how many requests are on links to replicas.
func (f *flight) OnReplicas() int { return f.inFlight - f.onMaster }

// WindowFull reports whether the next request must wait for a reply.
func (f *flight) WindowFull() bool { return f.inFlight >= f.window }

// Blocked reports whether the client is waiting in a blocking call.
func (f *flight) Blocked() bool { return f.barrier != nil && f.barrier.MayBlock() }

// ReadsKeysOf reports whether a read on a replica may have a key in common with the request.
func (f *flight) ReadsKeysOf(r *Request) bool { return f.readDigest&r.Keys.Digest() != 0 }

// WritesKeysOf reports whether a write in flight may have a key in common with the request.
func (f *flight) WritesKeysOf(r *Request) bool { return f.writeDigest&r.Keys.Digest() != 0 }

// Sent records that a request has gone on a link to the master or to a replica.
func (f *flight) Sent(r *Request, route traffic.Route) {
	r.state, r.route = Sent, route
	f.inFlight++
	if r.Exclusive {
		f.barrier = r
	}
	if route == traffic.ToReplica {
		f.readDigest |= r.Keys.Digest()
		return
	}
	f.onMaster++
	if r.Writes() {
		f.writeDigest |= r.Keys.Digest()
	}
}

// Returned records that a request has left its link, with a reply or without. The caller then
// says which, with Answer, Withhold or Fail.
func (f *flight) Returned(r *Request) {
	f.inFlight--
	if f.barrier == r {
		f.barrier = nil
	}
	if r.route == traffic.ToMaster {
		f.onMaster--
	}
	if f.onMaster == 0 {
		f.writeDigest = 0
	}
	if f.inFlight == f.onMaster {
		f.readDigest = 0
	}
}

// AdaptWindow takes the size of a reply as a hint of the next ones.
func (f *flight) AdaptWindow(replySize int) {
	if replySize*f.window > windowBytes {
		f.window = max(windowBytes/replySize, 2)
	} else if f.window < maxQueued {
		f.window++
	}
}
