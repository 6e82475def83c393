//go:build network

package network

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

const (
	// The master is at farIP, and everything else at nearIP.
	nearIP, farIP = "192.0.2.1", "192.0.2.2"
	masterAddr    = farIP + ":6379"
)

func TestMain(m *testing.M) { redistest.MainEnclosed(m) }

// deployment is a master on the far side of a cable, and two replicas and the voters on the near side.
type deployment struct {
	t       *testing.T
	master  *localredis.Process
	proxies []*localredis.Proxy
	// farSide and theSwitch are the IDs of processes that keep those namespaces alive.
	farSide, theSwitch string
}

var must = redistest.Must

func deploy(t *testing.T, voters int) *deployment {
	t.Helper()
	d := &deployment{t: t}
	d.layCable()
	var err error
	d.master, err = redistest.Group(t).NewProcess("nsenter", masterAddr, "-n", "-t", d.farSide, localredis.Program("redis-server"),
		"--protected-mode", "no", "--save", "", "--repl-diskless-sync-delay", "0")
	must(t, err)
	redistest.Restart(t, d.master)
	master := &localredis.Server{Process: d.master, Client: client(t, masterAddr)}
	for range 2 {
		redistest.WaitInSync(t, master, redistest.Replica(t, masterAddr, "--bind", "0.0.0.0", "--protected-mode", "no"))
	}
	for i := range voters {
		own := fmt.Sprintf("listen = \"%s:%d\"\nexpected_voters = %d", nearIP, 26400+i, voters)
		p := redistest.Proxy(t, strings.Replace(localredis.ProxyTOML("m", masterAddr), `listen = "{sentinel}"`, own, 1))
		p.SentinelAddr = fmt.Sprint(nearIP, ":", 26400+i)
		d.proxies = append(d.proxies, p)
	}
	for _, p := range d.proxies {
		port, writer := client(t, p.SentinelAddr), client(t, p.Addr)
		redistest.WaitFor(t, "a quorum that knows the replicas", func() bool {
			view, _ := port.Do(t.Context(), "SENTINEL", "MASTER", "m").StringSlice()
			known := fmt.Sprintf("num-slaves 2 num-other-sentinels %d ", voters-1)
			return strings.Contains(strings.Join(view, " "), known) && writer.Incr(t.Context(), "n").Err() == nil
		})
	}
	return d
}

func client(t *testing.T, addr string) *redis.Client {
	c := redis.NewClient(&redis.Options{Addr: addr, Protocol: 2, DisableIdentity: true, MaxRetries: -1, ReadTimeout: redistest.Patience})
	t.Cleanup(func() { c.Close() })
	return c
}

// layCable joins the two sides through a switch in a third namespace. Packets are dropped there, where
// no sender's kernel learns of it.
func (d *deployment) layCable() {
	d.farSide, d.theSwitch = d.newNamespace(), d.newNamespace()
	d.run(d.theSwitch, fmt.Sprintf(`ip link add name switch up type bridge
		ip link add name to-near up master switch type veth peer name near netns %d
		ip link add name to-far up master switch type veth peer name far netns %s
		nft add table bridge faults
		nft add chain bridge faults loss '{ type filter hook forward priority 0; }'
		nft add counter bridge faults dropped
		nft add set bridge faults cut '{ type ether_type; flags timeout; }'
		nft add rule bridge faults loss ether type @cut counter name dropped drop`, os.Getpid(), d.farSide))
	d.run(d.farSide, "ip address add "+farIP+"/24 dev far; ip link set far up")
	d.run(nearSide(), "ip address add "+nearIP+"/24 dev near; ip link set near up")
	d.t.Cleanup(func() { d.run(d.theSwitch, "ip link delete to-near") })
}

func nearSide() string { return strconv.Itoa(os.Getpid()) }

func (d *deployment) newNamespace() string {
	cmd := exec.CommandContext(context.WithoutCancel(d.t.Context()), "cat")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	input, err := cmd.StdinPipe()
	must(d.t, err)
	must(d.t, cmd.Start())
	d.t.Cleanup(func() { must(d.t, errors.Join(input.Close(), cmd.Wait())) })
	return strconv.Itoa(cmd.Process.Pid)
}

// run runs shell commands in the namespace of a process.
func (d *deployment) run(pid, commands string) string {
	d.t.Helper()
	cmd := exec.CommandContext(context.WithoutCancel(d.t.Context()), "nsenter", "-n", "-t", pid, "sh", "-ec", commands)
	output, err := cmd.CombinedOutput()
	if err != nil {
		d.t.Fatalf("%s: %v\n%s", commands, err, output)
	}
	return string(output)
}

// lose drops that share of the packets in each direction from now on.
func (d *deployment) lose(percent int) {
	d.run(d.theSwitch, fmt.Sprintf("nft 'add rule bridge faults loss numgen random mod 100 <= %d counter name dropped drop'", percent-1))
}

// blackOut drops every packet for a time. The kernel ends that, so a slow test cannot prolong it.
func (d *deployment) blackOut(length time.Duration) {
	d.run(d.theSwitch, fmt.Sprintf("nft 'add element bridge faults cut { ip timeout %dms, arp timeout %[1]dms }'", length.Milliseconds()))
}

func (d *deployment) droppedPackets() (count int) {
	_, counted, _ := strings.Cut(d.run(d.theSwitch, "nft list counter bridge faults dropped"), "packets")
	_, err := fmt.Sscan(counted, &count)
	must(d.t, err)
	return count
}

// logged counts an event in the logs of all voters.
func (d *deployment) logged(event string) (count int) {
	for _, p := range d.proxies {
		count += strings.Count(p.Log(), event)
	}
	return count
}
