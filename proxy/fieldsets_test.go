package proxy_test

import (
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// fieldsets is what Redis 8.10 keeps for HIMPORT on one connection.
type fieldsets map[string][]string

// translate returns a command that has the effect of a call of HIMPORT.
func (f fieldsets) translate(subcommand string, args []string) []string {
	before := len(f)
	switch subcommand {
	case "PREPARE":
		f[args[0]] = args[1:]
		return []string{"ECHO", "OK"}
	case "SET":
		return f.set(args[0], f[args[1]], args[2:])
	case "DISCARD":
		delete(f, args[0])
	default:
		clear(f)
	}
	return []string{"ECHO", strconv.Itoa(before - len(f))}
}

func (fieldsets) set(key string, fields, values []string) []string {
	if fields == nil {
		return []string{"EVAL", "return redis.error_reply('ERR no such fieldset')", "0"}
	}
	command := []string{"HMSET", key}
	for i, field := range fields {
		command = append(command, field, values[i])
	}
	return command
}

func translateImports(node, client net.Conn) {
	prepared := fieldsets{}
	rewrite(node, client, func(args []string) []string {
		if args[0] == "HIMPORT" {
			return prepared.translate(args[1], args[2:])
		}
		return args
	})
}

// describeImports adds HIMPORT to the reply to COMMAND, which is the only long list in these tests.
func describeImports(client, node net.Conn) {
	const entry = "*6\r\n$7\r\nhimport\r\n:-2\r\n*0\r\n:0\r\n:0\r\n:0\r\n"
	replies := redisconn.New(node)
	for reply, err := replies.Receive(); err == nil; reply, err = replies.Receive() {
		if count := len(reply.Elements()); count > 100 {
			reply = slices.Concat(resp.AppendHeader(nil, resp.Array, count+1), []byte(entry), []byte(reply.Open()))
		}
		_, _ = client.Write(reply)
	}
}

func deployWithImports(t *testing.T, replicas int) *deployment {
	d := deploy(t, setup{replicas: replicas, configure: oneLoop})
	asked := d.calls("command", d.master)
	d.announceAt(imitate(t, d.master.Addr, translateImports, describeImports))
	// Until then HIMPORT would be an unknown command, which also keeps a client on its own link.
	redistest.WaitFor(t, "the commands to be described", func() bool { return d.calls("command", d.master) > asked })
	return d
}

const noFieldset = "-ERR no such fieldset"

func TestFieldsetsBelongToOneClient(t *testing.T) {
	t.Parallel()
	d := deployWithImports(t, 0)
	a, b := d.connect(), d.connect()
	a.expect("HIMPORT PREPARE set name", "OK")
	b.expect("MULTI; HIMPORT PREPARE set age; EXEC", "OK; QUEUED; [OK]")
	a.expect("HIMPORT SET a set x; HKEYS a", "OK; [name]")
	b.expect("SELECT 1; HIMPORT SET b set 1; HKEYS b", "OK; OK; [age]")
	a.expect("RESET; HIMPORT SET a set x; HIMPORT DISCARDALL", "RESET; "+noFieldset+"; 0")
	b.expect("HIMPORT DISCARDALL; HIMPORT SET b set 1", "1; "+noFieldset)
}

func TestFieldsetsMoveToTheNewMaster(t *testing.T) {
	t.Parallel()
	d := deployWithImports(t, 1)
	c := d.connect()
	c.expect("HIMPORT PREPARE kept old; HIMPORT PREPARE kept new; HIMPORT PREPARE gone f; HIMPORT DISCARD gone", "OK; OK; OK; 1")
	large := "HIMPORT PREPARE large small; HIMPORT PREPARE large " + strings.Repeat("f", 1<<20) + "; HIMPORT SET k large v"
	c.expect(large, "OK; OK; OK")
	d.connect().expect(large, "OK; OK; OK")

	d.killMaster()
	d.promote()
	d.announceAt(imitate(t, d.master.Addr, translateImports, describeImports))
	c.expect("HIMPORT SET h kept v; HKEYS h; HIMPORT SET h gone v; HIMPORT SET h large v", "OK; [new]; "+noFieldset+"; "+noFieldset)
}
