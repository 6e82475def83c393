package engine

// borrow runs fn on this master's service in another loop, which is between turns meanwhile. This
// loop's own lock is let go first, or two loops that visit each other would wait for ever. The
// other loop may itself be in the middle of such a call, so fn must only look, push or set a flag.
func (s *service) borrow(other *worker, fn func(*service)) {
	if other == s.worker {
		fn(s)
		return
	}
	s.worker.loop.Unlock()
	other.loop.Lock()
	fn(s.shared.services[other.index])
	other.loop.Unlock()
	other.loop.Wake()
	s.worker.loop.Lock()
}

// visit runs fn on a client of any loop, and reports whether there is one with that id.
func (s *service) visit(id clientID, fn func(*client)) (found bool) {
	workers := s.worker.engine.workers
	s.borrow(workers[uint64(id)%uint64(len(workers))], func(other *service) {
		if c := other.clients[id]; c != nil && !c.closing {
			found = true
			fn(c)
		}
	})
	return found
}

// visitAll runs fn on this master's clients in all loops.
func (s *service) visitAll(fn func(*client)) {
	for _, w := range s.worker.engine.workers {
		s.borrow(w, func(other *service) {
			for _, c := range other.clients {
				if !c.closing && !c.killed {
					fn(c)
				}
			}
		})
	}
}
