package engine

import (
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

var everyKey = func() (keys readpool.Keys) {
	keys.AddAll()
	return keys
}()

// blanket is one mark on every key, shared by a loop's writes while there is no replica. No read
// is then kept from one, and marking key by key would only cost cache misses.
type blanket struct {
	pool   *readpool.Pool
	writes int
}

// cover adds a write. It reports false while writes to a former master are still under the blanket.
func (b *blanket) cover(pool *readpool.Pool) bool {
	if b.writes == 0 {
		b.pool = pool
		pool.Mark(&everyKey)
	} else if b.pool != pool {
		return false
	}
	b.writes++
	return true
}

func (b *blanket) uncover() {
	if b.writes--; b.writes == 0 {
		b.pool.Settle(&everyKey)
		b.pool = nil
	}
}

func (c *client) beginWrite(r *request) {
	route := c.service.route
	if c.unconfirmed == 0 {
		c.unconfirmed = route.Term.Lineage
	}
	c.writeDigest |= r.keys.Digest()
	if route.Settings.Reads != config.ReadsOwnWrites {
		return
	}
	// A call that blocks would keep the blanket on long after a replica has come.
	r.markedIn = route.Term.Pool
	r.blanketed = len(route.Replicas) == 0 && r.op == command.Plain && c.service.blanket.cover(r.markedIn)
	if !r.blanketed {
		r.markedIn.Mark(&r.keys)
	}
}

func (c *client) endWrite(r *request) {
	route := c.service.route
	term, marked := route.Term, r.markedIn
	if r.blanketed {
		c.service.blanket.uncover()
	} else if marked != nil {
		marked.Settle(&r.keys)
	}
	r.markedIn, r.blanketed = nil, false
	switch route.Settings.Reads {
	case config.ReadsOwnWrites:
		if marked != term.Pool {
			// The mode or the master changed while the write was out.
			term.Pool.Mark(&r.keys)
			term.Pool.Settle(&r.keys)
		}
		if len(route.Replicas) > 0 {
			term.Written()
		}
	case config.ReadsAllWrites:
		c.wroteAt, c.wroteIn, c.wroteTicket = c.service.now(), term, term.Pool.Next()
	default:
	}
}
