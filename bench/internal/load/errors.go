package load

import (
	"errors"
	"io"
	"maps"
	"net"
	"regexp"
	"syscall"

	"github.com/redis/go-redis/v9"
)

// ErrorKind is the code of an error reply, or one of the kinds below.
type ErrorKind string

// The kinds of failure that have no reply.
const (
	Timeout        ErrorKind = "timeout"
	Refused        ErrorKind = "connection refused"
	ConnectionLost ErrorKind = "connection lost"
	// NotSent marks the backlog that was left when the load stopped.
	NotSent ErrorKind = "not sent"
	Other   ErrorKind = "other"
)

var (
	codePattern = regexp.MustCompile(`^[A-Z]{2,20}\b`)
	// unexecuted are the kinds that promise that a write has had no effect.
	unexecuted = []ErrorKind{Refused, NotSent, "MASTERDOWN", "READONLY", "LOADING", "NOREPLICAS", "OOM"}
)

func classify(err error) ErrorKind {
	if reply, ok := errors.AsType[redis.Error](err); ok {
		if code := codePattern.FindString(reply.Error()); code != "" {
			return ErrorKind(code)
		}
	}
	netErr, isNet := errors.AsType[net.Error](err)
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return Refused
	case isNet && netErr.Timeout():
		return Timeout
	case isNet || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		return ConnectionLost
	}
	return Other
}

// Errors counts the failed commands by kind, and gives the text of one of each.
func (l *Load) Errors() (counts map[ErrorKind]int, examples map[ErrorKind]string) {
	counts, examples = map[ErrorKind]int{}, map[ErrorKind]string{}
	for _, s := range l.streams {
		maps.Copy(examples, s.examples)
		for _, op := range s.Ops {
			if op.Err != "" {
				counts[op.Err]++
			}
		}
	}
	return counts, examples
}
