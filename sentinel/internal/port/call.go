package port

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// Error is an error reply that starts with its code. Any other error is sent with the code ERR.
type Error string

func (e Error) Error() string { return string(e) }

// Errorf returns an Error with the code ERR.
func Errorf(format string, args ...any) error { return Error("ERR " + fmt.Sprintf(format, args...)) }

// Redis's commonest errors.
const (
	ErrSyntax     Error = "ERR syntax error"
	ErrNotInteger Error = "ERR value is not an integer or out of range"
)

func errorText(err error) string {
	if coded, ok := errors.AsType[Error](err); ok {
		return string(coded)
	}
	return "ERR " + err.Error()
}

// ParseInt reads an integer as strictly as Redis does.
func ParseInt(text string) (int64, bool) { return resp.ParseInt([]byte(text)) }

// Call is one command and its reply, which the methods append to in the client's protocol.
type Call struct {
	Context context.Context
	// Args starts with the command's name. Their number fits the command's arity.
	Args []string

	client   *client
	command  *Command
	protocol resp.Protocol
	bytes    []byte
	silent   bool
}

// ArityError says that the number of arguments is wrong.
func (c *Call) ArityError() error { return c.command.arityError() }

// subcommandError is Redis's reply to a subcommand with too many optional arguments.
func (c *Call) subcommandError() error {
	return Errorf("unknown subcommand or wrong number of arguments for '%.128s'. Try %s HELP.",
		c.Args[1], strings.ToUpper(c.Args[0]))
}

// OK replies OK. It returns nil, so that a command can end with it.
func (c *Call) OK() error {
	c.Status("OK")
	return nil
}

// Status appends a simple string.
func (c *Call) Status(text string) { c.bytes = resp.AppendStatus(c.bytes, text) }

// Bulk appends bulk strings, one after another.
func (c *Call) Bulk(texts ...string) {
	for _, text := range texts {
		c.bytes = resp.AppendBulk(c.bytes, text)
	}
}

// BulkOrNull appends a null for an empty text.
func (c *Call) BulkOrNull(text string) {
	if text == "" {
		c.null()
	} else {
		c.Bulk(text)
	}
}

// Int appends an integer.
func (c *Call) Int(n int64) { c.bytes = resp.AppendInt(c.bytes, n) }

// NullArray appends the null that stands for a missing array.
func (c *Call) NullArray() { c.bytes = c.protocol.AppendNullArray(c.bytes) }

// Array appends the header of an array of n elements.
func (c *Call) Array(n int) { c.bytes = resp.AppendHeader(c.bytes, resp.Array, n) }

// Map appends the header of a map of n pairs.
func (c *Call) Map(n int) { c.bytes = c.protocol.AppendMap(c.bytes, n) }

// Strings appends an array of bulk strings.
func (c *Call) Strings(texts ...string) { c.bytes = resp.AppendCommand(c.bytes, texts...) }

// StringMap appends a map of bulk strings, given as keys and values in turn.
func (c *Call) StringMap(pairs ...string) {
	c.Map(len(pairs) / 2)
	c.Bulk(pairs...)
}

func (c *Call) null() { c.bytes = c.protocol.AppendNull(c.bytes) }

func (c *Call) verbatim(text string) { c.bytes = c.protocol.AppendVerbatim(c.bytes, text) }

func (c *Call) set(n int) {
	if c.protocol == resp.RESP3 {
		c.bytes = resp.AppendHeader(c.bytes, resp.Set, n)
	} else {
		c.Array(n)
	}
}

func (c *Call) stringSet(texts []string) {
	c.set(len(texts))
	c.Bulk(texts...)
}

func (c *Call) double(n float64) {
	text := strconv.FormatFloat(n, 'f', -1, 64)
	if c.protocol == resp.RESP3 {
		c.bytes = fmt.Appendf(c.bytes, ",%s\r\n", text)
	} else {
		c.Bulk(text)
	}
}
