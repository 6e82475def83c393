package port

import (
	"math"
	"strings"
	"time"
)

// pause is what CLIENT PAUSE sets.
type pause struct {
	until time.Time
	// all is false if only PUBLISH waits, which is the one command that Redis counts as a write.
	all bool
	// lifted is closed by CLIENT UNPAUSE.
	lifted chan struct{}
}

func clientPause(call *Call) error {
	args, all := call.Args, true
	if len(args) > 4 {
		return call.subcommandError()
	}
	if len(args) == 4 {
		all = strings.EqualFold(args[3], "all")
		if !all && !strings.EqualFold(args[3], "write") {
			return Errorf("CLIENT PAUSE mode must be WRITE or ALL")
		}
	}
	millis, ok := ParseInt(args[2])
	switch {
	case !ok || millis > math.MaxInt64/int64(time.Millisecond):
		return Errorf("timeout is not an integer or out of range")
	case millis < 0:
		return Errorf("timeout is negative")
	}
	p, now := &call.client.server.pause, time.Now()
	if !p.until.After(now) {
		*p = pause{lifted: make(chan struct{})}
	}
	p.all = p.all || all
	if until := now.Add(time.Duration(millis) * time.Millisecond); until.After(p.until) {
		p.until = until
	}
	return call.OK()
}

func clientUnpause(call *Call) error {
	p := &call.client.server.pause
	if p.lifted != nil {
		close(p.lifted)
	}
	*p = pause{}
	return call.OK()
}

// awaitUnpause reports false if the connection was closed while the command waited.
func (c *client) awaitUnpause(command *Command) bool {
	for {
		c.server.mu.Lock()
		p := c.server.pause
		c.server.mu.Unlock()
		wait := time.Until(p.until)
		if wait <= 0 || !p.all && command.Name != "publish" {
			return true
		}
		c.link.flush()
		select {
		case <-time.After(wait):
		case <-p.lifted:
		case <-c.link.aborted:
			return false
		}
	}
}
