package rawsocket

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Read returns what has arrived, EAGAIN for nothing yet, or two zeros at the end of the stream.
func Read(fd int, p []byte) (int, syscall.Errno) { return transfer(unix.SYS_RECVFROM, fd, p) }

// Write returns how much of p the socket took, or EAGAIN if it is full.
func Write(fd int, p []byte) (int, syscall.Errno) { return transfer(unix.SYS_SENDTO, fd, p) }

func transfer(call uintptr, fd int, p []byte) (int, syscall.Errno) {
	n, _, errno := syscall.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)), unix.MSG_NOSIGNAL, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}
