package compat

import (
	"context"
	"crypto/tls"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// program is one of the two Sentinels. Both take the same arguments.
type program string

const (
	stock program = "stock"
	ours  program = "ours"
)

// sentinel is a process that runs on a sentinel.conf.
type sentinel struct {
	*localredis.Process
	t    testing.TB
	file string
	tls  *tls.Config
}

var must = redistest.Must

func deadline() time.Time { return time.Now().Add(redistest.Patience) }

// patience returns a context for a command that should end by itself.
func patience(t testing.TB) context.Context {
	ctx, cancel := context.WithDeadline(t.Context(), deadline())
	t.Cleanup(cancel)
	return ctx
}

func writeFile(t testing.TB, name, text string, mode os.FileMode) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, []byte(text), mode))
	return path
}

func readFile(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

// start runs the program on a free loopback port, with further lines in its file.
func (p program) start(t testing.TB, lines ...string) *sentinel {
	t.Helper()
	addr := redistest.FreeAddr(t)
	host, port := localredis.HostPort(addr)
	text := fmt.Sprintf("bind %s\nport %s\n%s\n", host, port, strings.Join(lines, "\n"))
	return p.startOn(t, addr, writeFile(t, "sentinel.conf", text, 0o600))
}

// startOn runs the program on a file that makes it listen on addr.
func (p program) startOn(t testing.TB, addr, file string) *sentinel {
	t.Helper()
	binary, args := localredis.Program("redis-server"), []string{file, "--sentinel"}
	if p == ours {
		binary, args = redistest.Binary(t), args[:1]
	}
	process, err := redistest.Group(t).NewProcess(binary, addr, args...)
	must(t, err)
	// It must be gone before the directory of its file is removed.
	t.Cleanup(process.Kill)
	redistest.Restart(t, process)
	return &sentinel{Process: process, t: t, file: file}
}

func (s *sentinel) dial() *redisconn.Conn {
	s.t.Helper()
	raw, err := redisconn.Connect(s.t.Context(), s.Addr, s.tls)
	must(s.t, err)
	conn := redisconn.New(raw)
	s.t.Cleanup(conn.Close)
	return conn
}

// do sends inline commands on a new connection, and returns the last reply.
func (s *sentinel) do(commands ...string) resp.Value {
	s.t.Helper()
	conn := s.dial()
	defer conn.Close()
	must(s.t, conn.Send(deadline(), []byte(strings.Join(commands, "\r\n")+"\r\n")))
	var reply resp.Value
	for range commands {
		var err error
		reply, err = conn.Receive()
		must(s.t, err)
	}
	return reply
}

// expect is do for a last reply that must start with want.
func (s *sentinel) expect(want string, commands ...string) {
	s.t.Helper()
	if got := s.do(commands...); !strings.HasPrefix(string(got), want) {
		s.t.Fatalf("%s: %q: got %q, want %q", s.Name, commands, got, want)
	}
}

func (s *sentinel) masterField(name, field string) string {
	s.t.Helper()
	return string(s.do("SENTINEL MASTER " + name).Field(field).Text())
}

// awaitView waits until every master is up and has that many replicas, all linked, and peers.
// login precedes each question.
func (s *sentinel) awaitView(replicas, peers int, login ...string) {
	s.t.Helper()
	ask := func(command string) resp.Value { return s.do(append(slices.Clip(login), command)...) }
	redistest.Eventually(s.t, func() error {
		masters := ask("SENTINEL MASTERS")
		if masters.IsError() {
			return fmt.Errorf("%s: %s", s.Name, masters)
		}
		for _, m := range masters.Elements() {
			name := string(m.Field("name").Text())
			linked := countWith(ask("SENTINEL REPLICAS "+name), "master-link-status", "ok")
			heard := countWith(ask("SENTINEL SENTINELS "+name), "flags", "sentinel")
			if string(m.Field("flags").Text()) != "master" || len(m.Field("runid").Text()) == 0 || linked != replicas || heard != peers {
				return fmt.Errorf("%s sees %d replicas and %d peers of %s", s.Name, linked, heard, render(m))
			}
		}
		return nil
	})
}

func countWith(instances resp.Value, field, value string) int {
	count := 0
	for _, instance := range instances.Elements() {
		if string(instance.Field(field).Text()) == value {
			count++
		}
	}
	return count
}

// awaitMaster waits until the Sentinel names the node as master. login precedes each question.
func (s *sentinel) awaitMaster(name string, node *localredis.Server, login ...string) {
	s.t.Helper()
	_, port := localredis.HostPort(node.Addr)
	redistest.WaitFor(s.t, s.Name+" to name "+node.Addr, func() bool {
		addr := s.do(append(slices.Clip(login), "SENTINEL GET-MASTER-ADDR-BY-NAME "+name)...).Elements()
		return len(addr) == 2 && string(addr[1].Text()) == port
	})
}

// votesFor asks for a vote in an epoch, and reports whether the reply names the candidate.
func (s *sentinel) votesFor(candidate string, master *localredis.Server, epoch int) bool {
	s.t.Helper()
	reply := s.do(fmt.Sprintf("SENTINEL IS-MASTER-DOWN-BY-ADDR %s %d %s", hostAndPort(master.Addr), epoch, candidate))
	return strings.Contains(render(reply), candidate)
}

// awaitListening waits until a connection, with its handshake if there is one, succeeds.
func (s *sentinel) awaitListening() {
	s.t.Helper()
	redistest.Eventually(s.t, func() error {
		conn, err := redisconn.Connect(s.t.Context(), s.Addr, s.tls)
		if err == nil {
			conn.Close()
		}
		return err
	})
}

// monitor returns the lines that watch a master with timeouts that a loaded machine can meet.
func monitor(name string, master *localredis.Server, quorum int) string {
	return localredis.Monitor(name, master.Addr, quorum, 2*time.Second, 10*time.Second)
}
