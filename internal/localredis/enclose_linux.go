package localredis

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
)

// outerNetworkVariable tells an enclosed process which network namespace it must not touch.
const outerNetworkVariable = "SENTINEL_PROXY_OUTER_NETWORK"

// Enclose runs work in a user and a network namespace of its own, and returns its exit status.
// There it may make a LAN without privileges, and can reach nothing outside.
//
// A process with several threads cannot enter a user namespace, so the program is started again with
// the same arguments, and must come to this call again.
func Enclose(work func() int) (status int, err error) {
	if enclosed() {
		if err := runIP("", "link set lo up"); err != nil {
			return 1, err
		}
		return work(), nil
	}
	outer, err := networkNamespace()
	if err != nil {
		return 1, err
	}
	cmd := exec.Command("/proc/self/exe")
	cmd.Args, cmd.Env = os.Args, append(os.Environ(), outerNetworkVariable+"="+outer)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		Pdeathsig:   syscall.SIGKILL,
	}
	// Linux sends the parent-death signal when the forking thread ends.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	err = cmd.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return max(exit.ExitCode(), 1), nil
	}
	if err != nil {
		return 1, fmt.Errorf("enter a user and a network namespace, which this system must allow: %w", err)
	}
	return 0, nil
}

func enclosed() bool {
	outer := os.Getenv(outerNetworkVariable)
	own, err := networkNamespace()
	return err == nil && outer != "" && own != outer
}

func networkNamespace() (string, error) { return os.Readlink("/proc/self/ns/net") }

// holdNamespace starts a process that does nothing but keep a new network namespace in being.
// It ends when release is called or this process dies, as both close its input.
func holdNamespace() (pid int, release func(), err error) {
	cmd := exec.Command("cat")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	input, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return 0, nil, fmt.Errorf("make a network namespace: %w", err)
	}
	return cmd.Process.Pid, func() { _, _ = input.Close(), cmd.Wait() }, nil
}
