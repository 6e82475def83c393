//go:build kubernetes

package kubernetes

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// The tests run three processes deep. The first builds the images. The second is the init of new process,
// network, mount, cgroup, IPC and host-name namespaces, and all in them ends with it. The third runs the tests.
const stageVariable = "SENTINEL_PROXY_CLUSTER_STAGE"

var (
	root  = absolute("../..")
	tools = filepath.Join(root, ".tools")
	// output is the only directory of the machine that the cluster can write to.
	output = filepath.Join(root, "bin", "kubernetes")
)

func absolute(path string) string {
	dir, _ := os.Getwd()
	return filepath.Join(dir, path)
}

func TestMain(m *testing.M) {
	var (
		status int
		err    error
	)
	switch stage := os.Getenv(stageVariable); {
	case stage == "init" && os.Getpid() == 1:
		status, err = runInit()
	case stage == "tests" && os.Getppid() == 1:
		status = m.Run()
	default:
		status, err = enclose()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		status = 1
	}
	os.Exit(status)
}

func again(stage string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe")
	cmd.Args, cmd.Env = os.Args, append(os.Environ(), stageVariable+"="+stage)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	return cmd
}

func enclose() (int, error) {
	if os.Geteuid() != 0 {
		return 1, errors.New("the cluster's kubelet and container runtime need root")
	}
	if err := errors.Join(os.RemoveAll(output), os.MkdirAll(output, 0o755), buildImages()); err != nil {
		return 1, err
	}
	cmd := again("init")
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWPID | syscall.CLONE_NEWNET | syscall.CLONE_NEWNS | syscall.CLONE_NEWCGROUP |
			syscall.CLONE_NEWIPC | syscall.CLONE_NEWUTS,
		Pdeathsig: syscall.SIGKILL,
	}
	// Linux sends the parent-death signal when the forking thread ends.
	runtime.LockOSThread()
	err := cmd.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return max(exit.ExitCode(), 1), nil
	}
	return 0, err
}

// runInit reaps the containers' orphans until the tests end.
func runInit() (int, error) {
	if err := shieldMachine(); err != nil {
		return 1, err
	}
	cmd := again("tests")
	cmd.Env = append(cmd.Env, "TMPDIR=/run", "HOME=/run", "KUBECONFIG="+kubeconfig, "PATH="+strings.Join([]string{
		tools + "/kubernetes/bin", tools + "/root/usr/bin", tools + "/root/usr/sbin", os.Getenv("PATH"),
	}, ":"))
	if err := cmd.Start(); err != nil {
		return 1, err
	}
	for {
		var status syscall.WaitStatus
		if pid, err := syscall.Wait4(-1, &status, 0, nil); pid == cmd.Process.Pid {
			return status.ExitStatus() & 0xff, nil
		} else if err != nil && !errors.Is(err, syscall.EINTR) {
			return 1, err
		}
	}
}

// mounter stops at the first error, since a later mount might then land outside the namespace.
type mounter struct{ err error }

func (m *mounter) mount(source, target, kind string, flags uintptr, data string) {
	if m.err == nil {
		if err := syscall.Mount(source, target, kind, flags, data); err != nil {
			m.err = fmt.Errorf("mount %s: %w", target, err)
		}
	}
}

// readOnly changes one mount of this namespace, and never the file system under it.
func (m *mounter) readOnly(target string) {
	m.mount("", target, "", syscall.MS_BIND|syscall.MS_REMOUNT|syscall.MS_RDONLY, "")
}

// shieldMachine makes the machine's files, kernel settings and cgroups read-only. A kubelet would
// otherwise set several of them.
func shieldMachine() error {
	mounts, err := os.ReadFile("/proc/self/mounts")
	m := &mounter{err}
	m.mount("", "/", "", syscall.MS_REC|syscall.MS_PRIVATE, "")
	m.mount("proc", "/proc", "proc", 0, "")
	m.mount("/proc/sys", "/proc/sys", "", syscall.MS_BIND, "")
	// These settings belong to the network namespace.
	m.mount("/proc/sys/net", "/proc/sys/net", "", syscall.MS_BIND, "")
	m.readOnly("/proc/sys")
	m.mount("sysfs", "/sys", "sysfs", 0, "")
	m.readOnly("/sys")
	m.mount("tmpfs", "/sys/fs/cgroup", "tmpfs", 0, "")
	for line := range strings.Lines(string(mounts)) {
		if f := strings.Fields(line); strings.HasPrefix(f[2], "cgroup") && strings.HasPrefix(f[1], "/sys/fs/cgroup") && m.err == nil {
			m.err = os.MkdirAll(f[1], 0o755)
			m.mount(f[0], f[1], f[2], 0, controllers(f[3]))
			m.readOnly(f[1])
		}
	}
	m.readOnly("/sys/fs/cgroup")
	for _, dir := range []string{"/run", "/var/lib", "/var/log"} {
		m.mount("tmpfs", dir, "tmpfs", 0, "mode=755")
	}
	// A kubelet insists on setting these, so it gets plain files in their place.
	for _, setting := range []string{
		"vm/overcommit_memory", "vm/panic_on_oom", "kernel/panic", "kernel/panic_on_oops", "kernel/keys/root_maxkeys", "kernel/keys/root_maxbytes",
	} {
		file := "/run/" + filepath.Base(setting)
		if m.err == nil {
			m.err = os.WriteFile(file, []byte("0"), 0o600)
		}
		m.mount(file, "/proc/sys/"+setting, "", syscall.MS_BIND, "")
	}
	m.mount(output, output, "", syscall.MS_BIND, "")
	m.readOnly("/")
	// The kubelet shares its volumes with the runtime. These are new peer groups, of this namespace only.
	m.mount("", "/", "", syscall.MS_REC|syscall.MS_SHARED, "")
	if m.err != nil {
		return m.err
	}
	return syscall.Sethostname([]byte(machine))
}

func controllers(options string) string {
	var kept []string
	general := []string{"rw", "ro", "nosuid", "nodev", "noexec", "relatime", "seclabel"}
	for option := range strings.SplitSeq(options, ",") {
		if !slices.Contains(general, option) && !strings.HasPrefix(option, "release_agent") {
			kept = append(kept, option)
		}
	}
	return strings.Join(kept, ",")
}
