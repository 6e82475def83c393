package localredis

import "syscall"

// childAttributes keeps the terminal's Ctrl-C from a child, and kills it if this process dies.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}

// killOffspring ends what is left of the process group of a child that has just exited.
func killOffspring(pid int) { _ = syscall.Kill(-pid, syscall.SIGKILL) }
