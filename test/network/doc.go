// Package network runs the binary at its default timing against a master in a network namespace of its
// own, whose packets the tests drop. `make test-network` runs them.
package network
