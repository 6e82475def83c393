package engine

import "github.com/sentinel-proxy/sentinel-proxy/readpool"

// settling is what one loop still has to finish before a switchover may go on.
type settling struct {
	// A switchover waits until no command is on the master and no listening client lacks its link.
	commandsOnMaster, detachedListeners int
	// lastWithheld is the ticket of the newest reply that was withheld in this term.
	lastWithheld readpool.Ticket
	settledSeq   uint64
}

// reportSettled tells a switchover that this loop has nothing left on the master.
func (s *service) reportSettled() {
	quiet := s.commandsOnMaster+s.links.Retiring()+s.detachedListeners == 0
	if !quiet || !s.route.Current || s.settledSeq == s.route.Seq {
		return
	}
	if confirmed, _ := s.route.Term.Confirmed(); s.route.Nodes.WritableReplicas && confirmed < s.lastWithheld {
		// After the demotion, nothing could show that those writes came before it.
		return
	}
	s.settledSeq = s.route.Seq
	s.upstream.Settled(s.worker.index, s.settledSeq)
}
