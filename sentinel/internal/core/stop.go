package core

// Stop prepares the end of the process. A failover that has changed a node is finished, any other is
// undone, and no new one begins. The driver goes on with its turns until Stopped, within a bound of
// its own.
func (c *Core) Stop() {
	c.stopping = true
	// The data path ends first, so a switchover must no longer wait for its word.
	clear(c.proxied)
	for _, g := range c.groups {
		if h := g.hold; h != nil && !h.settled {
			h.settled, h.owed = true, true
		}
		g.touch()
	}
}

// Stopped reports whether the process can end without leaving work half done.
func (c *Core) Stopped() bool { return c.stopping && c.now >= c.busyAt+answerPatience }

// stepStop runs last in a group's step. The wait after the last work lets its messages get out.
func (g *group) stepStop() {
	c := g.c
	if !c.stopping {
		return
	}
	ordering := g.countNodes(func(n *node) bool { return n.busy() && n.reachable() }) > 0
	if g.failover != nil || g.hold != nil || g.repointingSince != 0 || ordering {
		c.busyAt = c.now
	}
	if f := g.failover; f != nil && (f.stage <= electing || (f.kind == planned && f.stage < demoting)) {
		g.abort(abortNotElected, "this process is shutting down")
	}
	c.due(c.busyAt + answerPatience)
}
