package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
)

// reload gives the proxy another configuration, and waits for the log to say what became of it.
func reload(t *testing.T, proxy *localredis.Proxy, toml, outcome string) {
	t.Helper()
	before := strings.Count(proxy.Log(), outcome)
	must(t, proxy.Configure(toml))
	proxy.Signal(syscall.SIGHUP)
	redistest.WaitFor(t, outcome, func() bool { return strings.Count(proxy.Log(), outcome) > before })
}

func awaitRefusal(t *testing.T, addr string) {
	t.Helper()
	redistest.WaitFor(t, addr+" to refuse", func() bool {
		conn, err := net.Dial("tcp", addr)
		if err == nil {
			conn.Close()
		}
		return err != nil
	})
}

func TestMastersAndAddressesComeAndGo(t *testing.T) {
	t.Parallel()
	first, second := redistest.Server(t), redistest.Server(t)
	here, there := redistest.FreeAddr(t), redistest.FreeAddr(t)
	base := localredis.ProxyTOML(name, first.Addr, patient)
	with := func(listen string) string {
		return base + fmt.Sprintf("[[master]]\nname = \"orders\"\naddress = %q\nlisten = %q\n", second.Addr, listen)
	}
	proxy := redistest.Proxy(t, base)
	steady := connect(t, proxy.Addr)
	steady.expect("OK", "SET", "k", "first")

	reload(t, proxy, with(first.Addr+"x"), "reload refused")
	reload(t, proxy, with(redistest.Server(t).Addr), "already in use")
	if masters, err := connect(t, proxy.SentinelAddr).Do("SENTINEL", "MASTERS"); err != nil || len(masters.Elements()) != 1 {
		t.Errorf("a refused reload has left its master: %q, %v", masters, err)
	}
	for range 2 {
		reload(t, proxy, with(here), "configuration reloaded")
		orders := connect(t, here)
		orders.expect("OK", "SET", "k", "second")

		reload(t, proxy, with(there), "configuration reloaded")
		awaitRefusal(t, here)
		orders.expect("second", "GET", "k")
		connect(t, there).expect("second", "GET", "k")

		reload(t, proxy, base, "configuration reloaded")
		awaitRefusal(t, there)
		redistest.WaitFor(t, "its client to be closed", func() bool {
			_, err := orders.try("GET", "k")
			return err != nil
		})
		redistest.WaitFor(t, "its links to close", func() bool { return redistest.Info(t, second, "connected_clients") == "1" })
	}
	steady.expect("first", "GET", "k")
}

func TestRotatedFilesAreTakenUp(t *testing.T) {
	t.Parallel()
	nodes, authority := redistest.ReplicatedWith(t, 0, localredis.Options{Password: "old"}), redistest.NewAuthority(t)
	certificate, next := authority.Issue(t, "first"), authority.Issue(t, "second")
	secret := writeFile(t, "password", "old\n")
	toml := func(lines ...string) string {
		return localredis.ProxyTOML(name, nodes.Master.Addr, append(lines, fmt.Sprintf("password_file = %q", secret))...) + proxyTLS(certificate)
	}
	proxy := redistest.Proxy(t, toml())
	dial := func(serverName string, password config.Secret) error {
		secure, err := tlsconf.NewClient(&config.ClientTLS{CAFile: authority.CAFile, ServerName: serverName})
		must(t, err)
		client, err := remote.Dialer{TLS: secure, Password: password}.Dial(t.Context(), proxy.Addr)
		if err == nil {
			defer client.Close()
			_, err = client.Do("INCR", "n")
		}
		return err
	}
	redistest.Eventually(t, func() error { return dial("first", "old") })

	must(t, os.Rename(next.CertFile, certificate.CertFile))
	awaitLog(t, proxy.Process, "the old ones stay in use")
	must(t, dial("first", "old"))
	must(t, os.Rename(next.KeyFile, certificate.KeyFile))
	redistest.Eventually(t, func() error { return dial("second", "old") })

	must(t, os.WriteFile(secret, []byte("new\n"), 0o600))
	must(t, nodes.Master.Client.Do(t.Context(), "CONFIG", "SET", "requirepass", "new").Err())
	must(t, nodes.Master.Client.Do(t.Context(), "CLIENT", "KILL", "TYPE", "normal").Err())
	redistest.Eventually(t, func() error { return dial("second", "new") })

	// An edit of the configuration waits for its signal, also when a certificate changes.
	must(t, proxy.Configure(toml(`reads = "master"`)))
	third := authority.Issue(t, "third")
	must(t, os.Rename(third.CertFile, certificate.CertFile))
	must(t, os.Rename(third.KeyFile, certificate.KeyFile))
	redistest.Eventually(t, func() error { return dial("third", "new") })
	_, page := get(t, proxy, "/status")
	contains(t, page, "own-writes")
}

func TestASecretFromAPipeIsReadOnce(t *testing.T) {
	t.Parallel()
	nodes, authority := redistest.ReplicatedWith(t, 0, localredis.Options{Password: "secret"}), redistest.NewAuthority(t)
	certificate, next := authority.Issue(t, "first"), authority.Issue(t, "second")
	pipe := filepath.Join(t.TempDir(), "pipe")
	must(t, syscall.Mkfifo(pipe, 0o600))
	go func() { _ = os.WriteFile(pipe, []byte("secret\n"), 0o600) }()
	proxy := redistest.Proxy(t, localredis.ProxyTOML(name, nodes.Master.Addr, fmt.Sprintf("password_file = %q", pipe))+proxyTLS(certificate))
	awaitHealth(t, 1, 0, proxy)

	must(t, os.Rename(next.CertFile, certificate.CertFile))
	must(t, os.Rename(next.KeyFile, certificate.KeyFile))
	awaitLog(t, proxy.Process, "took up changed")
	proxy.Signal(syscall.SIGTERM)
	awaitExit(t, proxy.Process)
}

func TestTheClientsOfARemovedMasterGetTheirWithheldReplies(t *testing.T) {
	t.Parallel()
	nodes, other := redistest.Replicated(t, 1), redistest.Server(t)
	proxy := redistest.Proxy(t, localredis.ProxyTOML(name, nodes.Master.Addr, patient, "write_acks = 1")+endlessDrain)
	awaitHealth(t, 1, 1, proxy)
	client := dialWire(t, proxy.Addr, "INCR n", ":1")
	nodes.Replicas[0].Freeze()
	client.send("INCR n\r\n")
	redistest.WaitFor(t, "the write to run", func() bool { return nodes.Master.Client.Get(t.Context(), "n").Val() == "2" })

	reload(t, proxy, localredis.ProxyTOML("other", other.Addr)+endlessDrain, "configuration reloaded")
	nodes.Replicas[0].Thaw()
	client.await(":2")
	client.awaitClose()
	redistest.WaitFor(t, "the proxy's connections to close", func() bool { return redistest.Info(t, nodes.Master, "connected_clients") == "1" })
}

func TestAStoppingProxyAcceptsUntilItsDelayIsOver(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	proxy := redistest.Proxy(t, localredis.ProxyTOML(name, master.Addr, patient)+"[proxy]\nshutdown_delay = \"10m\"\n")
	connect(t, proxy.Addr).expect("1", "INCR", "n")
	proxy.Signal(syscall.SIGTERM)
	redistest.WaitFor(t, "/readyz to fail", func() bool {
		code, _ := get(t, proxy, "/readyz")
		return code == http.StatusServiceUnavailable
	})
	connect(t, proxy.Addr).expect("2", "INCR", "n")
}

func TestAReloadGivesAProcessItsFirstAddress(t *testing.T) {
	t.Parallel()
	base, addr := localredis.ProxyTOML(name, redistest.Server(t).Addr, patient), redistest.FreeAddr(t)
	proxy := redistest.Proxy(t, strings.Replace(base, `"{listen}"`, "[]", 1))
	reload(t, proxy, strings.Replace(base, "{listen}", redistest.Server(t).Addr, 1), "already in use")
	reload(t, proxy, strings.Replace(base, "{listen}", addr, 1), "configuration reloaded")
	connect(t, addr).expect("1", "INCR", "n")
}
