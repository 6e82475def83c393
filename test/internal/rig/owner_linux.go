package rig

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"
)

// The layout of inet_diag_req_v2 and inet_diag_msg, from sock_diag(7).
const (
	diagRequestSize = 56
	diagInodeOffset = 68
)

// socketName returns the name that the far end of a loopback connection has in /proc/<pid>/fd.
func socketName(conn net.Conn) (string, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, unix.NETLINK_SOCK_DIAG)
	if err != nil {
		return "", fmt.Errorf("open a sock_diag socket: %w", err)
	}
	defer unix.Close(fd)
	if _, err := unix.Write(fd, diagRequest(conn.RemoteAddr().(*net.TCPAddr), conn.LocalAddr().(*net.TCPAddr))); err != nil {
		return "", fmt.Errorf("ask sock_diag: %w", err)
	}
	reply := make([]byte, 1024)
	n, err := unix.Read(fd, reply)
	if err != nil {
		return "", fmt.Errorf("read sock_diag: %w", err)
	}
	const at = unix.SizeofNlMsghdr + diagInodeOffset
	if n < at+4 || binary.NativeEndian.Uint16(reply[4:]) != unix.SOCK_DIAG_BY_FAMILY {
		return "", errors.New("sock_diag does not know the connection")
	}
	inode := binary.NativeEndian.Uint32(reply[at:])
	if inode == 0 {
		return "", errors.New("the connection has been closed")
	}
	return fmt.Sprintf("socket:[%d]", inode), nil
}

func diagRequest(source, destination *net.TCPAddr) []byte {
	const anyState, noCookie = 1<<32 - 1, 1<<64 - 1
	message := make([]byte, unix.SizeofNlMsghdr+diagRequestSize)
	binary.NativeEndian.PutUint32(message, uint32(len(message)))
	binary.NativeEndian.PutUint16(message[4:], unix.SOCK_DIAG_BY_FAMILY)
	binary.NativeEndian.PutUint16(message[6:], unix.NLM_F_REQUEST)
	request := message[unix.SizeofNlMsghdr:]
	request[0], request[1] = unix.AF_INET, unix.IPPROTO_TCP
	binary.NativeEndian.PutUint32(request[4:], anyState)
	binary.BigEndian.PutUint16(request[8:], uint16(source.Port))
	binary.BigEndian.PutUint16(request[10:], uint16(destination.Port))
	copy(request[12:], source.IP.To4())
	copy(request[28:], destination.IP.To4())
	binary.NativeEndian.PutUint64(request[48:], noCookie)
	return message
}

func holdsSocket(pid int, name string) bool {
	dir := filepath.Join("/proc", strconv.Itoa(pid), "fd")
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if target, _ := os.Readlink(filepath.Join(dir, entry.Name())); target == name {
			return true
		}
	}
	return false
}
