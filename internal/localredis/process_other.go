//go:build !linux

package localredis

import "syscall"

// childAttributes leaves a child in this process group. With no parent-death signal, the
// terminal's Ctrl-C is what ends it when this process has no chance to.
func childAttributes() *syscall.SysProcAttr { return nil }

// killOffspring can do nothing, since a child has no process group of its own.
func killOffspring(int) {}
