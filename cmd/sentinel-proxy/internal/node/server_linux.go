package node

import "syscall"

// childAttributes keeps the terminal's Ctrl-C from the server, and kills it if this process dies.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
