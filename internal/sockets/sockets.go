// Package sockets keeps track of the process's listeners, so that they can pass to another process without
// a moment in which their port refuses. It calls nothing of this project.
package sockets

import (
	"context"
	"errors"
	"net"
	"os"
	"slices"
	"sync"
)

// Socket is a listening socket, named by what Listen was asked for.
type Socket struct {
	Network, Address string
	File             *os.File
}

// all is global because descriptors are.
var all struct {
	mu   sync.Mutex
	open []*listener
	// spare are taken by Listen in place of new ones.
	spare []Socket
}

type listener struct {
	net.Listener
	network, address string
}

// Close implements net.Listener.
func (l *listener) Close() error {
	all.mu.Lock()
	all.open = slices.DeleteFunc(all.open, func(other *listener) bool { return other == l })
	all.mu.Unlock()
	return l.Listener.Close()
}

// Listen returns a spare socket for the address if there is one, and otherwise binds it.
func Listen(settings net.ListenConfig, network, address string) (net.Listener, error) {
	all.mu.Lock()
	defer all.mu.Unlock()
	bound, err := takeSpare(network, address)
	if bound == nil && err == nil {
		bound, err = settings.Listen(context.Background(), network, address)
	}
	if err != nil {
		return nil, err
	}
	l := &listener{bound, network, address}
	all.open = append(all.open, l)
	return l, nil
}

func takeSpare(network, address string) (net.Listener, error) {
	i := slices.IndexFunc(all.spare, func(s Socket) bool { return s.Network == network && s.Address == address })
	if i < 0 {
		return nil, nil //nolint:nilnil // There is none.
	}
	file := all.spare[i].File
	defer file.Close()
	all.spare = slices.Delete(all.spare, i, i+1)
	return net.FileListener(file)
}

// Spare offers a socket to a later call of Listen, and takes over its file.
func Spare(socket Socket) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.spare = append(all.spare, socket)
}

// Share makes a spare of every open listener, and returns those. They keep their ports open when the listeners
// close, and stay this package's. Until Settle, closing a listener does not remove its Unix socket's file.
func Share() ([]Socket, error) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, l := range all.open {
		owner, ok := l.Listener.(interface{ File() (*os.File, error) })
		if !ok {
			return nil, errors.New("a listener has no descriptor")
		}
		file, err := owner.File()
		if err != nil {
			return nil, err
		}
		all.spare = append(all.spare, Socket{l.network, l.address, file})
		setOwned(l, false)
	}
	return slices.Clone(all.spare), nil
}

// Settle closes the spares. owned says whether this process is the one to remove its Unix sockets' files.
func Settle(owned bool) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, s := range all.spare {
		_ = s.File.Close()
	}
	all.spare = nil
	for _, l := range all.open {
		setOwned(l, owned)
	}
}

func setOwned(l *listener, owned bool) {
	if local, ok := l.Listener.(*net.UnixListener); ok {
		local.SetUnlinkOnClose(owned)
	}
}
