//go:build clients

package clients_test

import (
	"bufio"
	"bytes"
	"context"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

func TestRedisPy(t *testing.T) { testProgram(t, "hget", python(t), "python/app.py") }

func TestIoredis(t *testing.T) { testProgram(t, "hget", "node", "node/ioredis.js") }

func TestNodeRedis(t *testing.T) { testProgram(t, "hget", "node", "node/node-redis.js") }

func TestBullMQ(t *testing.T) { testProgram(t, "hgetall", "node", "node/bullmq.js") }

func TestSidekiq(t *testing.T) {
	t.Parallel()
	surviveMasterKill(t, "llen", func(addr string) application {
		startProgram(t, addr, "sidekiq", "--require", "./ruby/job.rb")
		return startProgram(t, addr, "ruby", "ruby/app.rb")
	})
}

func testProgram(t *testing.T, readCommand, name string, args ...string) {
	t.Parallel()
	surviveMasterKill(t, readCommand, func(addr string) application { return startProgram(t, addr, name, args...) })
}

var pythonPath = flag.String("pythonpath", "", "a directory with another release of redis-py to test")

// python returns the interpreter that scripts/need.sh gets with Celery and a current redis-py.
func python(t *testing.T) string {
	return filepath.Join(redistest.Root(t), ".tools", "python", "bin", "python")
}

// pythonEnvironment hides the system's redis-py, which the Makefile puts on the path for other tests.
func pythonEnvironment() string { return "PYTHONPATH=" + *pythonPath }

// program is an application in another language. It finds the proxy in REDIS_URL, is told
// "work <n>" or "read" on standard input, and answers "done" or exits.
type program struct {
	orders  io.Writer
	answers *bufio.Reader
	kill    context.CancelFunc
}

func startProgram(t *testing.T, addr, name string, args ...string) *program {
	ctx, kill := context.WithCancel(t.Context())
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Env = append(os.Environ(), "REDIS_URL=redis://"+addr, pythonEnvironment())
	var diagnostics bytes.Buffer
	cmd.Stderr = &diagnostics
	orders, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	answers, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatalf("%v; make test-clients gets what is needed", err)
	}
	t.Cleanup(func() {
		kill()
		_ = cmd.Wait()
		if diagnostics.Len() > 0 {
			t.Logf("%s:\n%s", cmd, &diagnostics)
		}
	})
	return &program{orders: orders, answers: bufio.NewReader(answers), kill: kill}
}

func (p *program) work(ctx context.Context, n int) error { return p.order(ctx, fmt.Sprint("work ", n)) }

func (p *program) read(ctx context.Context) error { return p.order(ctx, "read") }

func (p *program) order(ctx context.Context, order string) error {
	defer context.AfterFunc(ctx, p.kill)()
	if _, err := fmt.Fprintln(p.orders, order); err != nil {
		return err
	}
	answer, err := p.answers.ReadString('\n')
	if err != nil {
		return fmt.Errorf("the program ended (%w), or was out of time (%t)", err, ctx.Err() != nil)
	}
	return expect("the program", answer, nil, "done\n")
}
