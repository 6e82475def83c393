package rig

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

var loggedPID = regexp.MustCompile(`pid=(\d+)`)

// Installation is a proxy that a supervisor has started from a link, which an upgrade can point elsewhere.
// Its Process is the supervisor.
type Installation struct {
	*localredis.Proxy
	// MainPID is the process that serves now.
	MainPID int

	t    testing.TB
	link string
	// notices is the socket on which the supervisor is told of the main process, as systemd is.
	notices *net.UnixConn
}

// Install starts this module's binary on a configuration such as localredis.ProxyTOML returns.
func Install(t testing.TB, toml string) *Installation {
	in, dir := &Installation{t: t}, redistest.SocketDir(t)
	in.link = filepath.Join(dir, "sentinel-proxy")
	in.Point(redistest.Binary(t))
	socket := filepath.Join(dir, "notify")
	var err error
	in.notices, err = net.ListenUnixgram("unixgram", &net.UnixAddr{Name: socket})
	in.must(err)
	t.Cleanup(func() { _ = in.notices.Close() })
	// The script outlives the first process, and its end is that of all the later ones.
	supervisor := filepath.Join(dir, "supervisor")
	script := fmt.Sprintf("#!/bin/sh\nNOTIFY_SOCKET=%q %q \"$@\" &\nexec sleep 3600\n", socket, in.link)
	in.must(os.WriteFile(supervisor, []byte(script), 0o700))
	redistest.Eventually(t, func() (err error) {
		in.Proxy, err = redistest.Group(t).StartProxy(t.Context(), supervisor, toml)
		return err
	})
	if notice := in.notice(); notice != "READY=1" {
		t.Fatalf("the supervisor was told %q", notice)
	}
	redistest.WaitFor(t, "the pid in the log", func() bool { return loggedPID.MatchString(in.Log()) })
	in.MainPID, _ = strconv.Atoi(loggedPID.FindStringSubmatch(in.Log())[1])
	return in
}

func (in *Installation) must(err error) {
	in.t.Helper()
	redistest.Must(in.t, err)
}

// Point makes binary the one that the next upgrade starts.
func (in *Installation) Point(binary string) {
	_ = os.Remove(in.link)
	in.must(os.Symlink(binary, in.link))
}

func (in *Installation) notice() string {
	in.must(in.notices.SetDeadline(time.Now().Add(redistest.Patience)))
	text := make([]byte, 100)
	n, err := in.notices.Read(text)
	in.must(err)
	return string(text[:n])
}

// AskForUpgrade only sends the signal.
func (in *Installation) AskForUpgrade() { in.must(syscall.Kill(in.MainPID, syscall.SIGUSR2)) }

// BeginUpgrade returns once the new process serves.
func (in *Installation) BeginUpgrade() {
	in.t.Helper()
	in.AskForUpgrade()
	_, err := fmt.Sscanf(in.notice(), "MAINPID=%d", &in.MainPID)
	in.must(err)
}

// AwaitAgain calls cause, and waits until the log has the text once more.
func (in *Installation) AwaitAgain(text string, cause func()) {
	in.t.Helper()
	before := strings.Count(in.Log(), text)
	cause()
	redistest.WaitFor(in.t, text, func() bool { return strings.Count(in.Log(), text) > before })
}

// Upgrade returns once the old process has gone.
func (in *Installation) Upgrade() { in.AwaitAgain("the upgrade is complete", in.BeginUpgrade) }
