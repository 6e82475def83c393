package throughput

import (
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

const tcpListening = 10

// cpu returns the processor time used so far, in the kernel too.
func (p pids) cpu() (total time.Duration, ok bool) {
	for _, pid := range p {
		// This is what clock_getcpuclockid computes. /proc only counts in hundredths of a second.
		const scheduledTime = 2
		var used unix.Timespec
		if unix.ClockGettime(int32(^pid<<3|scheduledTime), &used) != nil {
			return 0, false
		}
		total += time.Duration(used.Nano())
	}
	return total, len(p) > 0
}

// memory returns the resident bytes.
func (p pids) memory() (total int64, ok bool) {
	for _, pid := range p {
		process, err := procfs.NewProc(pid)
		if err != nil {
			return 0, false
		}
		status, err := process.NewStatus()
		if err != nil {
			return 0, false
		}
		total += int64(status.VmRSS)
	}
	return total, len(p) > 0
}

// listeners finds the processes that listen on a loopback address, as far as this user may see.
func listeners(addr string) pids {
	target, err := net.ResolveTCPAddr("tcp", addr)
	if err != nil || !target.IP.IsLoopback() {
		return nil
	}
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return nil
	}
	v4, _ := proc.NetTCP()  //nolint:staticcheck // Netlink is faster, but this is read once.
	v6, _ := proc.NetTCP6() //nolint:staticcheck // As above.
	sockets := map[string]bool{}
	for _, s := range slices.Concat(v4, v6) {
		if s.St == tcpListening && s.LocalPort == uint64(target.Port) && (s.LocalAddr.IsUnspecified() || s.LocalAddr.Equal(target.IP)) {
			sockets[fmt.Sprintf("socket:[%d]", s.Inode)] = true
		}
	}
	var found pids
	processes, _ := proc.AllProcs()
	for _, process := range processes {
		files, _ := process.FileDescriptorTargets()
		if slices.ContainsFunc(files, func(file string) bool { return sockets[file] }) {
			found = append(found, process.PID)
		}
	}
	return found
}
