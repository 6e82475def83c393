//go:build !linux

package rawsocket

import (
	"errors"
	"syscall"
)

// Read returns what has arrived, EAGAIN for nothing yet, or two zeros at the end of the stream.
func Read(fd int, p []byte) (int, syscall.Errno) { return result(syscall.Read(fd, p)) }

// Write returns how much of p the socket took, or EAGAIN if it is full.
func Write(fd int, p []byte) (int, syscall.Errno) { return result(syscall.Write(fd, p)) }

func result(n int, err error) (int, syscall.Errno) {
	errno, _ := errors.AsType[syscall.Errno](err)
	return max(n, 0), errno
}
