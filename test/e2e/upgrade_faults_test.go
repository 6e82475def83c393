package e2e

import (
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/handover"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

const upgradeFailed = "this process serves on"

// failUpgrade expects the old process to give the cause, and to serve and vote on.
func failUpgrade(t *testing.T, in *rig.Installation, cause string) {
	t.Helper()
	in.AwaitAgain(upgradeFailed, in.AskForUpgrade)
	contains(t, in.Log()[strings.LastIndex(in.Log(), upgradeFailed):], cause)
	connect(t, in.Addr).expect("PONG", "PING")
	connect(t, in.SentinelAddr).expect("PONG", "PING")
}

// startSuccessor returns the ID of the new process as soon as that has its Sentinel.
func startSuccessor(t *testing.T, in *rig.Installation) int {
	t.Helper()
	in.AwaitAgain("pid=", in.AskForUpgrade)
	started := regexp.MustCompile(`pid=(\d+)`).FindAllStringSubmatch(in.Log(), -1)
	pid, err := strconv.Atoi(started[len(started)-1][1])
	must(t, err)
	return pid
}

// awaitEnd takes a process that nobody has reaped for gone.
func awaitEnd(t *testing.T, pid int) {
	t.Helper()
	redistest.WaitFor(t, fmt.Sprint("process ", pid, " to end"), func() bool {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		return err != nil || strings.Contains(string(stat), ") Z ")
	})
}

func TestAFailedUpgradeLeavesTheOldProcessServing(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 1)
	toml := localredis.ProxyTOML(name, nodes.Master.Addr)
	in := rig.Install(t, toml)
	awaitHealth(t, 1, 1, in.Proxy)
	client := connect(t, in.Addr)
	in.Point("/absent")
	failUpgrade(t, in, "no such file")
	in.Point("/bin/false")
	failUpgrade(t, in, "it ended")
	wrapper := writeFile(t, "wrapper", fmt.Sprintf("#!/bin/sh\n%q \"$@\"\nexit $?\n", redistest.Binary(t)))
	must(t, os.Chmod(wrapper, 0o700))
	in.Point(wrapper)
	failUpgrade(t, in, "must use exec")
	in.Point(redistest.Binary(t))
	must(t, in.Configure(toml+"down_after = 9\n"))
	failUpgrade(t, in, "has no unit")
	// This is found only once the old Sentinel has stopped.
	must(t, in.Configure(strings.Replace(toml, "{listen}", redistest.Server(t).Addr, 1)))
	failUpgrade(t, in, "already in use")
	client.expect("PONG", "PING")

	awaitHealth(t, 1, 1, in.Proxy)
	nodes.Master.Kill()
	client.expect("1", "INCR", "n")
	must(t, in.Configure(toml))
	in.Upgrade()
	client.expect("2", "INCR", "n")
}

func TestUpgradesLeakNoDescriptors(t *testing.T) {
	t.Parallel()
	const rounds = 12
	toml := localredis.ProxyTOML(name, redistest.Server(t).Addr, patient)
	in := rig.Install(t, toml)
	subscriber := dialWire(t, in.Addr, "SUBSCRIBE news", "news")
	open := func() int {
		entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", in.MainPID))
		must(t, err)
		return len(entries)
	}
	awaitHealth(t, 1, 0, in.Proxy)
	// Links come and go, but by fewer than a leak in each round would add.
	most := open() + rounds/2
	for range rounds {
		in.Upgrade()
	}
	must(t, in.Configure(strings.Replace(toml, "{listen}", redistest.Server(t).Addr, 1)))
	for range rounds {
		in.AwaitAgain(upgradeFailed, in.AskForUpgrade)
	}
	redistest.WaitFor(t, "the descriptors to be as few as at first", func() bool { return open() <= most })
	subscriber.talk("PING", "pong")
}

func TestASuccessorThatCannotReadTheFormatIsRefused(t *testing.T) {
	t.Parallel()
	const declaration = "const Version = %d"
	older := redistest.Variant(t, "internal/handover/messages.go", fmt.Sprintf(declaration, handover.Version), fmt.Sprintf(declaration, handover.Version-1))
	in := rig.Install(t, localredis.ProxyTOML(name, redistest.Server(t).Addr, patient))
	client := dialWire(t, in.Addr, "MULTI", "OK", "INCR n", "QUEUED")
	in.Point(older)
	failUpgrade(t, in, fmt.Sprintf("hands over in format %d, and this one reads up to %d", handover.Version, handover.Version-1))
	client.talk("EXEC", "*1 :1")
}

func TestASuccessorThatCannotReachAMasterIsRefused(t *testing.T) {
	t.Parallel()
	nodes := redistest.ReplicatedWith(t, 1, localredis.Options{Password: "the-right-one"})
	toml := localredis.ProxyTOML(name, nodes.Master.Addr, patient, `password = "the-right-one"`)
	in := rig.Install(t, toml)
	awaitHealth(t, 1, 1, in.Proxy)
	client := dialWire(t, in.Addr, "AUTH the-right-one", "OK", "INCR n", ":1")
	must(t, in.Configure(strings.Replace(toml, "the-right-one", "a-wrong-one", 1)))

	startSuccessor(t, in)
	// The new process must take none of these, since it will be ended.
	var during []wire
	for range 20 {
		during = append(during, dialWire(t, in.Addr, "AUTH the-right-one", "OK"))
	}
	awaitLog(t, in.Process, upgradeFailed)
	contains(t, in.Log(), "cannot reach master")
	for i, w := range append(during, client) {
		w.talk("INCR n", fmt.Sprint(":", i+2))
	}
	awaitHealth(t, 1, 1, in.Proxy)
	if strings.Contains(in.Log(), "-one") {
		t.Errorf("a password is in the log:\n%s", in.Log())
	}
}

// With its master frozen, a successor spends two seconds between the start of its Sentinel and its first client.
func TestASignalInTheMiddleOfAHandover(t *testing.T) {
	t.Parallel()
	begin := func(t *testing.T) (in *rig.Installation, master *localredis.Server, socket string, successor int) {
		master, socket = redistest.Server(t), filepath.Join(redistest.SocketDir(t), "socket")
		in = rig.Install(t, strings.Replace(localredis.ProxyTOML(name, master.Addr, patient), `"{listen}"`, fmt.Sprintf(`["{listen}", %q]`, socket), 1))
		connect(t, in.Addr).expect("1", "INCR", "n")
		master.Freeze()
		return in, master, socket, startSuccessor(t, in)
	}
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		t.Run("the new process is "+signal.String(), func(t *testing.T) {
			t.Parallel()
			in, master, socket, successor := begin(t)
			must(t, syscall.Kill(successor, signal))
			awaitLog(t, in.Process, upgradeFailed)
			master.Thaw()
			connect(t, in.Addr).expect("2", "INCR", "n")
			in.Upgrade()
			conn, err := net.Dial("unix", socket)
			must(t, err)
			wireOn(t, conn).talk("INCR n", ":3")
		})
		t.Run("the old process is "+signal.String(), func(t *testing.T) {
			t.Parallel()
			in, _, _, successor := begin(t)
			must(t, syscall.Kill(in.MainPID, signal))
			// No supervisor knows of the new one, so it must not stay behind with the ports.
			awaitEnd(t, in.MainPID)
			awaitEnd(t, successor)
		})
	}
}

func TestTheOldProcessDoesNotOutstayTheNewOne(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		t.Run(signal.String(), func(t *testing.T) {
			t.Parallel()
			master, certificate := redistest.Server(t), redistest.NewAuthority(t).Issue(t)
			in := rig.Install(t, localredis.ProxyTOML(name, master.Addr, patient)+endlessDrain+proxyTLS(certificate))
			secure, err := tlsconf.NewClient(certificate.Client())
			must(t, err)
			open := func(exchanges ...string) wire {
				conn, err := tls.Dial("tcp", in.Addr, secure.Config(in.Addr))
				must(t, err)
				w := wireOn(t, conn)
				w.talk(exchanges...)
				return w
			}
			idle, busy := open("INCR n", ":1"), open("MULTI", "OK")
			old := in.MainPID
			in.BeginUpgrade()
			awaitLog(t, in.Process, "shutting down")

			must(t, syscall.Kill(in.MainPID, signal))
			idle.awaitClose()
			if signal == syscall.SIGTERM {
				busy.talk("INCR n", "QUEUED", "EXEC", "*1 :2")
			}
			busy.Close()
			awaitEnd(t, old)
			awaitEnd(t, in.MainPID)
		})
	}
}

func TestAFailoverInTheMiddleOfAHandover(t *testing.T) {
	t.Parallel()
	for fault, strike := range map[string]func(*localredis.Server){"crash": (*localredis.Server).Kill, "hang": (*localredis.Server).Freeze} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			nodes := redistest.Replicated(t, 2)
			toml := localredis.ProxyTOML(name, nodes.Master.Addr, quick, `hold_timeout = "60s"`) + endlessDrain
			in := rig.Install(t, toml)
			voters := []*localredis.Proxy{in.Proxy, redistest.Proxy(t, toml), redistest.Proxy(t, toml)}
			awaitHealth(t, 3, 2, voters...)
			open := func(exchanges ...string) wire { return dialWire(t, in.Addr, exchanges...) }
			counter, transacting := open("SELECT 1", "OK", "INCR n", ":1"), open("MULTI", "OK", "INCR n", "QUEUED")
			subscriber, blocked, watching := open("SUBSCRIBE news", "news"), open(), open("WATCH w", "OK")
			blocked.send("BLPOP q 0\r\n")
			awaitBlockedCall(t, nodes.Master)
			redistest.WaitInSync(t, nodes.Master, nodes.Replicas...)
			identity, err := connect(t, in.SentinelAddr).try("SENTINEL", "MYID")
			must(t, err)

			// The new process cannot reach this master, so the election falls within the handover.
			strike(nodes.Master)
			in.AwaitAgain("the upgrade is complete", func() {
				startSuccessor(t, in)
				counter.send("INCR n\r\n")
			})

			counter.await(":2")
			transacting.talk("EXEC", "*1 :1")
			watching.talk("MULTI", "OK", "INCR w", "QUEUED", "EXEC", "*-1")
			fresh := open("RPUSH q item", ":1", "PUBLISH news hello", ":1")
			subscriber.await("hello")
			blocked.await("item")
			fresh.talk("LLEN q", ":0")
			connect(t, in.SentinelAddr).expect(identity, "SENTINEL", "MYID")
			awaitHealth(t, 3, 1, voters...)
			for i, voter := range voters {
				dialWire(t, voter.Addr, "INCR n", fmt.Sprint(":", i+2))
			}
		})
	}
}

func TestAnUpgradeRewritesThePIDFile(t *testing.T) {
	t.Parallel()
	master, dir, clientAddr := redistest.Server(t), t.TempDir(), redistest.FreeAddr(t)
	_, port := localredis.HostPort(redistest.FreeAddr(t))
	file := writeFile(t, "sentinel.conf", "bind 127.0.0.1\nport "+port+"\ndaemonize yes\ndir "+dir+"\npidfile pid\nlogfile log\n"+
		localredis.Monitor(name, master.Addr, 1, redistest.Patience, redistest.Patience))
	named := func() int {
		text, _ := os.ReadFile(filepath.Join(dir, "pid"))
		pid, _ := strconv.Atoi(strings.TrimSpace(string(text)))
		return pid
	}
	signal := func(signal syscall.Signal) (pid int) {
		if pid = named(); pid > 0 {
			_ = syscall.Kill(pid, signal)
		}
		return pid
	}
	mustRun(t, redistest.Binary(t), file, "--listen", name+"="+clientAddr)
	t.Cleanup(func() { signal(syscall.SIGKILL) })
	client := connect(t, clientAddr)
	for round := 1; round <= 2; round++ {
		client.expect(strconv.Itoa(round), "INCR", "n")
		old := signal(syscall.SIGUSR2)
		awaitEnd(t, old)
		if pid := named(); pid == old || pid == 0 {
			t.Fatalf("after process %d the file names %d", old, pid)
		}
	}
	client.expect("3", "INCR", "n")
	awaitEnd(t, signal(syscall.SIGTERM))
	if pid := named(); pid != 0 {
		t.Errorf("after the stop the file names %d", pid)
	}
}
