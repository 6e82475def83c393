package localredis

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"sync/atomic"
)

// LANs take their addresses from 198.18.0.0/16, which is set aside for tests of networks.
const (
	maxLANs        = 256
	maxHostsPerLAN = 250
)

var lanCount atomic.Int32

// LAN is a switch that joins this process to hosts which can be unplugged. A relay cannot stand in for
// a lost host, because the kernel under it goes on acknowledging what is sent.
type LAN struct {
	group     *Group
	number    int32
	hostCount atomic.Int32
}

// NewLAN makes a LAN with no hosts. It works only within Enclose, so it never changes the machine's
// own network.
func (g *Group) NewLAN() (*LAN, error) {
	if !enclosed() {
		return nil, errors.New("a LAN can only be made within localredis.Enclose")
	}
	l := &LAN{group: g, number: lanCount.Add(1) - 1}
	if l.number >= maxLANs {
		return nil, fmt.Errorf("a process can make only %d LANs", maxLANs)
	}
	g.onClose(func() { _ = runIP("", "link delete "+l.bridge()) })
	// Without a hardware address of its own, a bridge borrows that of a port, and loses it with the port.
	return l, runIP("",
		fmt.Sprintf("link add name %s address 02:00:00:00:00:%02x type bridge", l.bridge(), l.number),
		fmt.Sprintf("address add %s/24 dev %s", l.OwnIP(), l.bridge()),
		"link set "+l.bridge()+" up")
}

// OwnIP returns the address that this process and its children have on the LAN.
func (l *LAN) OwnIP() string { return l.ip(1) }

func (l *LAN) bridge() string { return fmt.Sprint("lan", l.number) }

func (l *LAN) ip(last int32) string { return fmt.Sprintf("198.18.%d.%d", l.number, last) }

// Host is a network namespace with one link to a LAN. Options.Host starts a server on it.
type Host struct {
	IP string

	bridge, port string
	namespace    string
}

// AddHost plugs in a new host, which lasts until the group closes.
func (l *LAN) AddHost() (*Host, error) {
	number := l.hostCount.Add(1)
	if number > maxHostsPerLAN {
		return nil, fmt.Errorf("a LAN has room for only %d hosts", maxHostsPerLAN)
	}
	pid, release, err := holdNamespace()
	if err != nil {
		return nil, err
	}
	l.group.onClose(release)
	h := &Host{
		IP: l.ip(number + 1), bridge: l.bridge(), port: fmt.Sprint(l.bridge(), "port", number),
		namespace: fmt.Sprintf("/proc/%d/ns/net", pid),
	}
	err = runIP("", fmt.Sprintf("link add name %s up type veth peer name eth0 netns %d", h.port, pid))
	if err == nil {
		err = runIP(h.namespace, "link set lo up", "address add "+h.IP+"/24 dev eth0", "link set eth0 up")
	}
	if err != nil {
		return nil, err
	}
	return h, h.Plug()
}

// Unplug drops every packet to or from the host. Nobody is told, and its processes go on running.
func (h *Host) Unplug() error { return runIP("", "link set "+h.port+" nomaster") }

// Plug undoes Unplug.
func (h *Host) Plug() error { return runIP("", "link set "+h.port+" master "+h.bridge) }

// adopt makes a process that has not started run on the host. nsenter becomes the
// program, so signals still reach it.
func (h *Host) adopt(p *Process) error {
	nsenter, err := exec.LookPath("nsenter")
	if err != nil {
		return fmt.Errorf("nsenter is needed: %w", err)
	}
	p.path, p.args = nsenter, append([]string{"--net=" + h.namespace, p.path}, p.args...)
	return nil
}

// runIP runs commands of ip(8) in a network namespace, or in this process's own if that is empty.
func runIP(namespace string, commands ...string) error {
	cmd := exec.Command("ip", "-batch", "-")
	if namespace != "" {
		cmd = exec.Command("nsenter", append([]string{"--net=" + namespace}, cmd.Args...)...)
	}
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("ip %s: %w: %s", strings.Join(commands, "; "), err, output)
	}
	return nil
}
