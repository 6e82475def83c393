package port

import (
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port/acl"
)

const (
	maxBatch = 1024

	errNoAuth        Error = "NOAUTH Authentication required."
	errChannelDenied Error = "NOPERM this user has no permissions to access one of the channels used as arguments"
)

// execute runs one call, or adds it to the batch. The sizes are those of the input buffer.
func (c *client) execute(call *Call, inputBytes, inputCapacity int) {
	s := c.server
	if isHTTP(call.Args[0]) {
		s.opts.Log.Warn("closed a client that sent HTTP to the Sentinel port", "client", c.link.raw.RemoteAddr())
		c.leaving = true
		return
	}
	command, err := s.commands.find(call.Args)
	if len(c.batch) > 0 && (command != c.batch[0].command || len(c.batch) == maxBatch) {
		c.runBatch()
	}
	call.command, call.protocol = command, c.protocol

	s.mu.Lock()
	c.noteActivity(call, inputBytes, inputCapacity)
	if err == nil {
		err = c.authorize(call)
	}
	s.mu.Unlock()

	switch {
	case err != nil:
		c.runBatch()
		c.finish(call, err)
	case !c.awaitUnpause(command):
		return
	case command.RunBatch != nil:
		c.batch = append(c.batch, call)
	case command.runLocked != nil:
		// Replying under the lock puts a subscription's confirmation before its first message.
		s.mu.Lock()
		if !c.link.isAborted() {
			c.finish(call, command.runLocked(call))
		}
		s.mu.Unlock()
	default:
		c.finish(call, command.Run(call))
	}
	if c.link.unsentSize() > flushSize {
		c.flush()
	}
}

// isHTTP spots a web page that tries to smuggle commands in the body of a request.
func isHTTP(name string) bool {
	return strings.EqualFold(name, "post") || strings.EqualFold(name, "host:")
}

func (c *client) noteActivity(call *Call, inputBytes, inputCapacity int) {
	if !strings.HasPrefix(c.lastCommand, "client|") {
		c.tracking.caching = false
	}
	c.lastActive, c.lastCommand = time.Now(), "NULL"
	if call.command != nil {
		c.lastCommand = call.command.access.Name
	}
	c.argumentBytes, c.inputBytes, c.inputCapacity = 0, inputBytes, inputCapacity
	for _, arg := range call.Args {
		c.argumentBytes += len(arg)
	}
	call.silent = c.replies != repliesOn
	if c.replies == repliesSkipOne {
		c.replies = repliesOn
	}
}

func (c *client) authorize(call *Call) error {
	s, command := c.server, call.command
	if !command.needsNoAuth() {
		user := s.users.User(c.user)
		if user == nil || !c.authenticated && !s.isOpen() {
			return errNoAuth
		}
		if denial := user.Check(command.request(call.Args)); denial != nil {
			c.logDenial(*denial, c.user)
			if denial.Reason == acl.DeniedChannel {
				return errChannelDenied
			}
			return Error("NOPERM this user has no permissions to run the '" + denial.Object + "' command")
		}
	}
	if c.isSubscribed() && c.protocol == resp.RESP2 && !command.whileSubscribed {
		return Errorf("Can't execute '%s': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET "+
			"are allowed in this context", command.access.Name)
	}
	return nil
}

func (c *client) logDenial(denial acl.Denial, username string) {
	c.server.denials.Add(acl.LogEntry{Denial: denial, Username: username, ClientInfo: c.describe(), Time: time.Now()})
}

func (c *client) runBatch() {
	batch := c.batch
	if len(batch) == 0 {
		return
	}
	c.batch = nil
	for i, err := range batch[0].command.RunBatch(batch) {
		c.finish(batch[i], err)
	}
}

// finish queues the call's reply, or the error in its place.
func (c *client) finish(call *Call, err error) {
	c.server.stats.commands.Add(1)
	if err != nil {
		c.server.stats.errors.Add(1)
		call.bytes = resp.AppendError(nil, errorText(err))
	}
	if !call.silent {
		c.link.queue(call.bytes)
	}
}
