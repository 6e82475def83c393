package port

// maxHeld bounds the unfinished requests, unread output and subscriptions of all clients together.
const maxHeld = 32 << 20

// sizeOf includes the list itself, which outweighs short names.
func sizeOf(names []string) int {
	const headerSize = 16
	bytes := headerSize * cap(names)
	for _, name := range names {
		bytes += len(name)
	}
	return bytes
}

// keep sets what the client holds besides its output.
func (l *link) keep(bytes int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.kept = bytes
	l.recount()
}

// recount brings the server's total up to date. The caller holds l.mu.
func (l *link) recount() {
	held := l.kept + l.unsent
	if l.isAborted() {
		held = 0
	}
	l.server.held.Add(int64(held - l.counted))
	l.counted = held
}

func (l *link) held() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.counted
}

// flush writes the client's replies. It first makes room, because the write may take long.
func (c *client) flush() {
	if s := c.server; s.held.Load() > maxHeld {
		s.mu.Lock()
		s.evict()
		s.mu.Unlock()
	}
	c.link.flush()
}

// evict closes the clients that hold most until the total fits. Those that have set NO-EVICT go
// last. The caller holds s.mu.
func (s *Server) evict() {
	for s.held.Load() > maxHeld {
		var victim *client
		highest := 0
		for _, c := range s.clients {
			rank := c.link.held()
			if rank > initialReadSize && !c.noEvict {
				rank += maxHeld
			}
			if rank > highest {
				victim, highest = c, rank
			}
		}
		if victim == nil {
			return
		}
		s.stats.evictions.Add(1)
		victim.link.abort()
	}
}
