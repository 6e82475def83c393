package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
)

const (
	name = "mymaster"
	// quick is for tests that kill the master. It leaves room for a loaded machine's pauses.
	quick     = `down_after = "2s"`
	downAfter = 2 * time.Second
	// patient is for tests in which no node may be found down or behind.
	patient = "down_after = \"30s\"\nmax_lag = \"30s\"\nhold_timeout = \"60s\""
	// endlessDrain is a table that lets a stopping process keep its clients for longer than a test takes.
	endlessDrain = "[proxy]\ndrain_timeout = \"10m\"\n"
)

var must = redistest.Must

func contains(t testing.TB, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("%q is missing from:\n%s", want, text)
		}
	}
}

func writeFile(t testing.TB, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// proxyTLS returns the table that secures the addresses for clients.
func proxyTLS(certificate redistest.Certificate) string {
	return fmt.Sprintf("[proxy.tls]\ncert_file = %q\nkey_file = %q\n", certificate.CertFile, certificate.KeyFile)
}

// startProxies starts a quorum, and waits until each member sees the others and reads from all replicas.
func startProxies(t testing.TB, count int, nodes *localredis.Replicated, masterLines ...string) []*localredis.Proxy {
	t.Helper()
	proxies := make([]*localredis.Proxy, count)
	for i := range proxies {
		proxies[i] = redistest.Proxy(t, localredis.ProxyTOML(name, nodes.Master.Addr, masterLines...))
	}
	awaitHealth(t, count, len(nodes.Replicas), proxies...)
	return proxies
}

func awaitHealth(t testing.TB, voters, replicas int, proxies ...*localredis.Proxy) {
	t.Helper()
	for _, proxy := range proxies {
		awaitMaster(t, proxy, func(m status.Master) bool {
			promotable := slices.ContainsFunc(m.Nodes, func(n status.Node) bool { return n.Role == "replica" && n.NotPromotable == "" })
			return m.State == "up" && !m.FailingOver && m.Quorum.Usable == voters && m.Serving() == replicas && (promotable || replicas == 0)
		})
	}
}

// awaitMaster waits until a proxy's report on its first master meets a condition.
func awaitMaster(t testing.TB, proxy *localredis.Proxy, condition func(status.Master) bool) (master status.Master) {
	t.Helper()
	redistest.Eventually(t, func() error {
		report, err := status.Fetch(t.Context(), proxy.AdminAddr)
		if err != nil {
			return err
		}
		master = report.Masters[0]
		if condition(master) {
			return nil
		}
		var text strings.Builder
		_ = report.WriteText(&text)
		return errors.New(text.String())
	})
	return master
}

// currentMaster returns the node that a proxy takes for the master.
func currentMaster(t testing.TB, proxy *localredis.Proxy, nodes *localredis.Replicated) *localredis.Server {
	t.Helper()
	addr := awaitMaster(t, proxy, func(m status.Master) bool { return m.State == "up" }).Nodes[0].Address
	all := append([]*localredis.Server{nodes.Master}, nodes.Replicas...)
	return all[slices.IndexFunc(all, func(s *localredis.Server) bool { return s.Addr == addr })]
}

// connection never reconnects or retries, so a test sees exactly what the proxy does.
type connection struct {
	*remote.Client
	t testing.TB
}

func connect(t testing.TB, addr string) connection {
	t.Helper()
	return connectWith(t, remote.Dialer{}, addr)
}

func connectWith(t testing.TB, dialer remote.Dialer, addr string) connection {
	t.Helper()
	client, err := dialer.Dial(t.Context(), addr)
	must(t, err)
	t.Cleanup(client.Close)
	return connection{Client: client, t: t}
}

func (c connection) try(args ...string) (string, error) {
	reply, err := c.DoUntil(time.Now().Add(redistest.Patience), args...)
	return string(reply.Text()), err
}

func (c connection) expect(want string, args ...string) {
	c.t.Helper()
	if got, err := c.try(args...); err != nil || got != want {
		c.t.Fatalf("%v = %q, %v; want %q", args, got, err, want)
	}
}

func get(t testing.TB, proxy *localredis.Proxy, path string) (code int, body string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+proxy.AdminAddr+path, nil)
	must(t, err)
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(t, err)
	return response.StatusCode, string(text)
}

// metric sums the series whose name and labels begin with prefix. At least one must exist.
func metric(t testing.TB, proxy *localredis.Proxy, prefix string) (sum float64) {
	t.Helper()
	_, text := get(t, proxy, "/metrics")
	found := false
	for line := range strings.SplitSeq(text, "\n") {
		if strings.HasPrefix(line, prefix) {
			value, err := strconv.ParseFloat(line[strings.LastIndex(line, " ")+1:], 64)
			must(t, err)
			sum, found = sum+value, true
		}
	}
	if !found {
		t.Fatalf("no series begins with %s", prefix)
	}
	return sum
}

// run runs a program to its end in a directory of its own.
func run(t testing.TB, program string, args ...string) (output string, err error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*redistest.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir = t.TempDir()
	text, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s %v: %w\n%s", filepath.Base(program), args, err, text)
	}
	return string(text), err
}

func mustRun(t testing.TB, program string, args ...string) string {
	t.Helper()
	output, err := run(t, program, args...)
	must(t, err)
	return output
}

func awaitLog(t testing.TB, p *localredis.Process, text string) {
	t.Helper()
	redistest.WaitFor(t, text+" in the log of "+p.Name, func() bool { return strings.Contains(p.Log(), text) })
}

func awaitExit(t testing.TB, p *localredis.Process) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), redistest.Patience)
	defer cancel()
	must(t, p.Wait(ctx))
}

func awaitBlockedCall(t testing.TB, node *localredis.Server) {
	t.Helper()
	redistest.WaitFor(t, "the call to block", func() bool { return redistest.Info(t, node, "blocked_clients") == "1" })
}
