package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
)

func TestReload(t *testing.T) {
	t.Parallel()
	master, authority := redistest.Server(t), redistest.NewAuthority(t)
	toml := func(certificate redistest.Certificate, lines ...string) string {
		return localredis.ProxyTOML(name, master.Addr, lines...) + proxyTLS(certificate)
	}
	expecting := func(serverName string) remote.Dialer {
		client, err := tlsconf.NewClient(&config.ClientTLS{CAFile: authority.CAFile, ServerName: serverName})
		must(t, err)
		return remote.Dialer{TLS: client}
	}
	first, second := authority.Issue(t, "first"), authority.Issue(t, "second")
	proxy := redistest.Proxy(t, toml(first))
	awaitHealth(t, 1, 0, proxy)
	open := connectWith(t, expecting("first"), proxy.Addr)
	open.expect("OK", "SET", "k", "v")

	reload(t, proxy, toml(second, `reads = "master"`, `down_after = "7s"`), "configuration reloaded")
	assertReloaded := func() {
		t.Helper()
		open.expect("v", "GET", "k")
		connectWith(t, expecting("second"), proxy.Addr).expect("v", "GET", "k")
		awaitMaster(t, proxy, func(m status.Master) bool { return m.Traffic.ReadMode == "master" })
		reply, err := connect(t, proxy.SentinelAddr).Do("SENTINEL", "MASTER", name)
		if got := reply.Field("down-after-milliseconds").Int(); got != 7000 {
			t.Errorf("down-after = %d, %v", got, err)
		}
	}
	assertReloaded()

	mismatched := redistest.Certificate{CertFile: first.CertFile, KeyFile: second.KeyFile}
	for cause, text := range map[string]string{
		"has no unit":     toml(first, "down_after = 9"),
		"does not match":  toml(mismatched, `down_after = "9s"`),
		"needs a restart": strings.Replace(toml(first, `down_after = "9s"`), "{sentinel}", redistest.FreeAddr(t), 1),
		"already in use":  strings.Replace(toml(first, `down_after = "9s"`), "{listen}", redistest.Server(t).Addr, 1),
	} {
		reload(t, proxy, text, cause)
		assertReloaded()
	}
	if got := metric(t, proxy, "sentinel_proxy_config_last_reload_successful"); got != 0 {
		t.Errorf("the reload metric is %v", got)
	}
}

func TestTerminationDrains(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	proxy := redistest.Proxy(t, localredis.ProxyTOML(name, master.Addr, patient)+"[proxy]\ndrain_timeout = \"60s\"\n")
	client := connect(t, proxy.Addr)
	client.expect("1", "INCR", "n")
	connect(t, proxy.Addr) // an idle client must not keep the process

	must(t, master.Client.Do(t.Context(), "CLIENT", "PAUSE", "60000", "WRITE").Err())
	answered := make(chan string, 1)
	go func() { answered <- fmt.Sprint(client.try("INCR", "n")) }()
	redistest.WaitFor(t, "the write to reach the master", func() bool {
		return regexp.MustCompile(`flags=b .*cmd=incr`).MatchString(master.Client.ClientList(t.Context()).Val())
	})
	proxy.Signal(syscall.SIGTERM)
	awaitLog(t, proxy.Process, "shutting down")
	if code, _ := get(t, proxy, "/readyz"); code != http.StatusServiceUnavailable {
		t.Errorf("/readyz gave %d while draining", code)
	}
	must(t, master.Client.Do(t.Context(), "CLIENT", "UNPAUSE").Err())
	if got := <-answered; got != "2<nil>" {
		t.Errorf("the write in flight got %s", got)
	}
	awaitExit(t, proxy.Process)
}

func TestTerminationIsBounded(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	proxy := redistest.Proxy(t, localredis.ProxyTOML(name, master.Addr, `down_after = "10m"`)+"[proxy]\ndrain_timeout = \"200ms\"\n")
	client := connect(t, proxy.Addr)
	client.expect("1", "INCR", "n")
	master.Freeze()
	if got, err := client.DoUntil(time.Now().Add(100*time.Millisecond), "INCR", "n"); err == nil {
		t.Fatalf("a frozen master answered %q", got)
	}
	proxy.Signal(syscall.SIGTERM)
	awaitExit(t, proxy.Process)
}

func TestClientsCannotTakeTheSentinelsDescriptors(t *testing.T) {
	t.Parallel()
	const limit = 300
	nodes := redistest.Replicated(t, 1)
	wrapper := writeFile(t, "limited", fmt.Sprintf("#!/bin/sh\nulimit -n %d\nexec %q \"$@\"\n", limit, redistest.Binary(t)))
	must(t, os.Chmod(wrapper, 0o700))
	var proxy *localredis.Proxy
	// Another test's child may hold the new script open for a moment, which makes it busy.
	redistest.Eventually(t, func() (err error) {
		proxy, err = redistest.Group(t).StartProxy(t.Context(), wrapper,
			localredis.ProxyTOML(name, nodes.Master.Addr, quick, `hold_timeout = "60s"`))
		return err
	})
	awaitHealth(t, 1, 1, proxy)
	client := connect(t, proxy.Addr)
	client.expect("1", "INCR", "counter")
	redistest.WaitInSync(t, nodes.Master, nodes.Replicas...)

	// A blocked client costs the most: a private link beside its own connection.
	for _, addr := range []string{proxy.Addr, proxy.SentinelAddr, proxy.AdminAddr} {
		for range limit {
			conn, err := net.Dial("tcp", addr)
			must(t, err)
			defer conn.Close()
			if addr == proxy.Addr {
				_, _ = conn.Write([]byte("BLPOP queue 0\r\n"))
			}
		}
	}
	if _, err := (remote.Dialer{}).Dial(t.Context(), proxy.Addr); !remote.Refused(err, "ERR max number of clients") {
		t.Errorf("one client too many got %v", err)
	}
	nodes.Master.Kill()
	incrementAcrossFailover(t, client, 1)
	if strings.Contains(proxy.Log(), "too many open files") {
		t.Error("the process ran out of descriptors")
	}
}

func TestInPlaceOfRedisSentinel(t *testing.T) {
	t.Parallel()
	master, binary, dir := redistest.Server(t), redistest.Binary(t), t.TempDir()
	sentinelAddr, clientAddr := redistest.FreeAddr(t), redistest.FreeAddr(t)
	_, port := localredis.HostPort(sentinelAddr)
	file := writeFile(t, "sentinel.conf", "# kept\nbind 127.0.0.1\ndaemonize yes\ndir "+dir+"\npidfile pid\nlogfile log\n"+
		localredis.Monitor(name, master.Addr, 1, time.Minute, time.Minute))
	args := []string{file, "--sentinel", "--port", port, "--listen", name + "=" + clientAddr}

	mustRun(t, binary, args...)
	text, err := os.ReadFile(filepath.Join(dir, "pid"))
	must(t, err)
	pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
	must(t, err)
	daemon, err := os.FindProcess(pid)
	must(t, err)
	t.Cleanup(func() { _ = daemon.Kill() })

	connect(t, clientAddr).expect("OK", "SET", "k", "v")
	if addr, err := connect(t, sentinelAddr).MasterAddr(name); addr != master.Addr {
		t.Errorf("master = %q, %v", addr, err)
	}
	if output, err := run(t, binary, args...); err == nil {
		t.Errorf("a second copy started: %s", output)
	}

	_, _ = connect(t, sentinelAddr).Do("SHUTDOWN")
	stockLine := regexp.MustCompile(fmt.Sprintf(`(?m)^%d:X \d\d \w+ \d{4} [\d:.]+ # \+monitor master %s `, pid, name))
	redistest.WaitFor(t, "the pid file to go, and a log in stock's format", func() bool {
		_, err := os.Stat(filepath.Join(dir, "pid"))
		log, _ := os.ReadFile(filepath.Join(dir, "log"))
		return os.IsNotExist(err) && stockLine.Match(log)
	})
	text, err = os.ReadFile(file)
	must(t, err)
	contains(t, string(text), "# kept", "sentinel myid")
}

func TestDemo(t *testing.T) {
	t.Parallel()
	output := mustRun(t, redistest.Binary(t), "demo", "--once")
	contains(t, output, "redis-cli -p", "+odown", "+switch-master", "+convert-to-slave")
	if strings.Count(output, "connection kept") != 2 || !regexp.MustCompile(`reads: +\d+ succeeded, no error`).MatchString(output) {
		t.Errorf("the traffic suffered:\n%s", output)
	}
}

func TestUsageErrors(t *testing.T) {
	t.Parallel()
	for args, want := range map[string]string{
		"":                          "give --master",
		"stauts":                    `did you mean "status"`,
		"--mater x":                 "unknown flag",
		"absent.conf":               "absent.conf: no such file",
		"check --offline --reads x": `reads: "x" is not one of`,
		"check --offline --master 127.0.0.1:1 --down-after 5": "has no unit",
		"status --admin " + redistest.FreeAddr(t):             "no admin endpoint answers",
	} {
		output, err := run(t, redistest.Binary(t), strings.Fields(args)...)
		if err == nil || !strings.Contains(output, want) {
			t.Errorf("%q: got %q, want a failure with %q", args, output, want)
		}
	}
}

func TestTOMLOnAStockFile(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 1)
	state := writeFile(t, "sentinel.conf", "requirepass secret\nsentinel resolve-hostnames yes\n")
	proxy := redistest.Proxy(t, strings.Replace(localredis.ProxyTOML(name, nodes.Master.Addr, patient),
		"[sentinel]", fmt.Sprintf("[sentinel]\nstate_file = %q\nresolve_hostnames = false", state), 1))
	awaitHealth(t, 1, 1, proxy)

	reply, err := connectWith(t, remote.Dialer{Password: "secret"}, proxy.SentinelAddr).Do("SENTINEL", "CONFIG", "GET", "resolve-hostnames")
	if got := string(reply.Field("resolve-hostnames").Text()); got != "no" {
		t.Errorf("resolve-hostnames = %q, %v", got, err)
	}
	refusal, _ := run(t, redistest.Binary(t), "switchover", "--sentinel", proxy.SentinelAddr)
	contains(t, refusal, "NOAUTH", "--config")
	contains(t, mustRun(t, redistest.Binary(t), "switchover", "--config", proxy.ConfigFile()), "now "+nodes.Replicas[0].Addr)
}

// An operator's shell often has REDISCLI_AUTH set for Redis, whose password is not the voter's.
func TestSwitchoverTakesThePasswordFromWhereItTakesTheAddress(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 1)
	proxy := redistest.Proxy(t, strings.Replace(localredis.ProxyTOML(name, nodes.Master.Addr, patient),
		"[sentinel]", "[sentinel]\npassword = \"secret\"", 1))
	awaitHealth(t, 1, 1, proxy)
	switchover := func(password string, args ...string) string {
		output, _ := run(t, "env", append([]string{"REDISCLI_AUTH=" + password, redistest.Binary(t), "switchover"}, args...)...)
		return output
	}

	contains(t, switchover("for-redis", "--sentinel", proxy.SentinelAddr, "--config", proxy.ConfigFile()), "WRONGPASS", "REDISCLI_AUTH")
	contains(t, switchover("secret", "--sentinel", proxy.SentinelAddr, "--to", nodes.Master.Addr), "is the master already")
	contains(t, switchover("for-redis", "--config", proxy.ConfigFile()), "now "+nodes.Replicas[0].Addr)
}

func TestUnderSystemd(t *testing.T) {
	t.Parallel()
	master, sentinelAddr, socket := redistest.Server(t), redistest.FreeAddr(t), filepath.Join(redistest.SocketDir(t), "notify")
	systemd, err := net.ListenPacket("unixgram", socket)
	must(t, err)
	defer systemd.Close()
	_, port := localredis.HostPort(sentinelAddr)
	file := writeFile(t, "sentinel.conf", "bind 127.0.0.1\nport "+port+"\ndaemonize yes\n"+
		localredis.Monitor(name, master.Addr, 1, time.Minute, time.Minute))
	process, err := redistest.Group(t).NewProcess("env", sentinelAddr,
		"NOTIFY_SOCKET="+socket, redistest.Binary(t), file, "--supervised", "systemd")
	must(t, err)
	must(t, process.Start(t.Context()))

	must(t, systemd.SetDeadline(time.Now().Add(redistest.Patience)))
	message := make([]byte, 64)
	if n, _, err := systemd.ReadFrom(message); string(message[:n]) != "READY=1" {
		t.Fatalf("systemd got %q, %v", message[:n], err)
	}
	awaitLog(t, process, "+monitor") // a process that had detached would have lost its output
}
