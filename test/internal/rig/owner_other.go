//go:build !linux

package rig

import (
	"errors"
	"net"
)

func socketName(net.Conn) (string, error) {
	return "", errors.New("only Linux tells which process a connection comes from")
}

func holdsSocket(int, string) bool { return false }
