package compat

import (
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
)

var packaged = flag.String("packaged", "testdata/debian.conf", "the sentinel.conf that TestPackagedFile runs a copy of")

// identity is what must survive a change of program.
func (s *sentinel) identity() []string {
	s.t.Helper()
	ask := func(command string) string { return render(s.do("AUTH ann pw", command)) }
	facts := []string{ask("SENTINEL MYID"), ask("SENTINEL GET-MASTER-ADDR-BY-NAME m"), ask("SENTINEL CONFIG GET *-*"), ask("ACL USERS")}
	for _, list := range []string{"MASTERS", "REPLICAS m", "SENTINELS m"} {
		for _, instance := range s.do("AUTH ann pw", "SENTINEL "+list).Elements() {
			var fact strings.Builder
			for _, field := range []string{"name", "ip", "port", "config-epoch", "quorum", "down-after-milliseconds", "parallel-syncs"} {
				fact.WriteString(" " + string(instance.Field(field).Text()))
			}
			facts = append(facts, list+fact.String())
		}
	}
	// The epochs are read from a fresh rewrite, as no command shows them.
	s.expect("+OK", "AUTH ann pw", "SENTINEL FLUSHCONFIG")
	facts = append(facts, regexp.MustCompile(`(?m)^sentinel (current|leader)-epoch .*`).FindAllString(readFile(s.t, s.file), -1)...)
	slices.Sort(facts)
	return facts
}

func TestEachStartsFromTheOthersFile(t *testing.T) {
	t.Parallel()
	for _, order := range [][]program{{stock, ours, stock}, {ours, stock, ours}} {
		t.Run(string(order[0])+" first", func(t *testing.T) {
			t.Parallel()
			nodes := redistest.Replicated(t, 1)
			peer := stock.start(t, monitor("m", nodes.Master, 2))
			const comment = "# Kept by both."
			s := order[0].start(t, comment, monitor("m", nodes.Master, 2))
			s.awaitView(1, 1)
			s.expect("+OK", "SENTINEL FAILOVER m")
			s.awaitMaster("m", nodes.Replicas[0])
			redistest.WaitFor(t, "the failover's end", func() bool {
				return s.masterField("m", "flags") == "master" && peer.masterField("m", "config-epoch") == "1"
			})
			s.expect("*3", "SENTINEL IS-MASTER-DOWN-BY-ADDR "+hostAndPort(nodes.Replicas[0].Addr)+" 7 "+peerID)
			s.expect("+OK", "ACL SETUSER ann on >pw &* +@all -sentinel|reset (+ping)")
			s.expect("+OK", "SENTINEL CONFIG SET sentinel-user ann")
			s.expect("+OK", "SENTINEL SET m parallel-syncs 3 down-after-milliseconds 600000")
			// With the others gone, the next program can know of them only from the file.
			peer.Kill()
			nodes.Master.Kill()
			nodes.Replicas[0].Kill()

			want := s.identity()
			if !slices.Contains(want, "sentinel leader-epoch m 7") || !slices.Contains(want, "sentinel current-epoch 7") {
				t.Fatalf("the vote was not saved: %q", want)
			}
			for _, next := range order[1:] {
				s.Kill()
				s = next.startOn(t, s.Addr, s.file)
				if got := s.identity(); !slices.Equal(got, want) {
					t.Fatalf("%s has %q\nwant %q", next, got, want)
				}
				s.expect("-NOPERM", "AUTH ann pw", "SENTINEL RESET m")
			}
			if !strings.Contains(readFile(t, s.file), comment) {
				t.Error("the comment was lost")
			}
		})
	}
}

// Stock writes these values unquoted, and then cannot start.
func TestStockLoadsAwkwardValuesThatWeSaved(t *testing.T) {
	t.Parallel()
	const password = "a \"b\"\nport 1"
	s := ours.start(t)
	s.expect("+OK", "SENTINEL MONITOR m "+hostAndPort(redistest.FreeAddr(t))+" 2")
	s.expect("+OK", sentinelconf.Join("SENTINEL", "SET", "m", "auth-pass", password))
	s.expect("+OK", sentinelconf.Join("SENTINEL", "CONFIG", "SET", "sentinel-pass", password))
	s.Kill()
	got := stock.startOn(t, s.Addr, s.file).do("SENTINEL CONFIG GET sentinel-pass").Field("sentinel-pass").Text()
	if string(got) != password {
		t.Errorf("stock read %q", got)
	}
}

func TestPackagedFile(t *testing.T) {
	t.Parallel()
	master, addr, dir := redistest.Server(t), redistest.FreeAddr(t), t.TempDir()
	host, port := localredis.HostPort(addr)
	pidFile, logFile := filepath.Join(dir, "sentinel.pid"), filepath.Join(dir, "sentinel.log")
	text := readFile(t, *packaged)
	for directive, value := range map[string]string{
		"port": port + "\nbind " + host, "dir": dir, "pidfile": pidFile, "logfile": logFile,
		"sentinel monitor": "mymaster " + hostAndPort(master.Addr) + " 2",
	} {
		text = regexp.MustCompile(`(?m)^`+directive+` .*`).ReplaceAllLiteralString(text, directive+" "+value)
	}
	if strings.Contains(text, "\nsentinel known-") {
		t.Fatalf("%s has been in use, and names nodes that are not this test's", *packaged)
	}
	file := writeFile(t, "sentinel.conf", text, 0o640)

	// The file says daemonize, so the command returns and the pid file names what is left.
	output, err := exec.CommandContext(t.Context(), redistest.Binary(t), file).CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	pid, err := strconv.Atoi(strings.TrimSpace(readFile(t, pidFile)))
	must(t, err)
	daemon, err := os.FindProcess(pid)
	must(t, err)
	t.Cleanup(func() { _ = daemon.Signal(syscall.SIGKILL) })

	s := &sentinel{Process: &localredis.Process{Name: "daemon", Addr: addr}, t: t, file: file}
	s.awaitView(0, 0)
	id := string(s.do("SENTINEL MYID").Text())
	must(t, s.dial().Send(deadline(), []byte("SHUTDOWN\r\n")))
	redistest.WaitFor(t, "the pid file's removal", func() bool { _, err := os.Stat(pidFile); return err != nil })

	if want := "# +monitor master mymaster " + hostAndPort(master.Addr) + " quorum 2\n"; !strings.Contains(readFile(t, logFile), want) {
		t.Errorf("the log lacks %q:\n%s", want, readFile(t, logFile))
	}
	saved := readFile(t, file)
	if !strings.HasPrefix(strings.ToLower(saved), strings.ToLower(text)) || !strings.Contains(saved, "sentinel myid "+id) {
		t.Errorf("the rewrite did more or less than add the state:\n%s", saved)
	}
}

func TestNoVoteWithoutASave(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	s := ours.start(t, monitor("m", master, 2))
	s.awaitView(0, 0)
	must(t, os.Rename(s.file, s.file+".aside"))
	must(t, os.Mkdir(s.file, 0o700))
	for range 2 {
		if s.votesFor(peerID, master, 1) {
			t.Fatal("voted with no way to save")
		}
	}
	s.expect("-ERR Failed to save config file", "SENTINEL FLUSHCONFIG")
	must(t, os.Remove(s.file))
	s.expect("+OK", "SENTINEL FLUSHCONFIG")
	if !s.votesFor(peerID, master, 2) || !strings.Contains(readFile(t, s.file), "leader-epoch m 2") {
		t.Fatal("no saved vote once the file could be written")
	}
}

func TestNoSecondVoteAfterRemoveAndMonitor(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	s := ours.start(t, monitor("m", master, 2))
	s.awaitView(0, 0)
	if !s.votesFor(peerID, master, 1) {
		t.Fatal("no first vote")
	}
	s.expect("+OK", "SENTINEL REMOVE m")
	s.expect("+OK", "SENTINEL MONITOR m "+hostAndPort(master.Addr)+" 2")
	rival := strings.Repeat("e", len(peerID))
	if s.votesFor(rival, master, 1) {
		t.Error("two votes in one epoch")
	}
	if !s.votesFor(rival, master, 2) {
		t.Error("no vote in the next epoch")
	}
}

func TestAFailedStartGoesToTheLogFile(t *testing.T) {
	t.Parallel()
	logFile := filepath.Join(t.TempDir(), "sentinel.log")
	running := ours.start(t, "logfile "+logFile)
	running.expect("+OK", "SENTINEL FLUSHCONFIG")
	stderr, err := os.Create(filepath.Join(t.TempDir(), "stderr"))
	must(t, err)
	defer stderr.Close()
	second := exec.CommandContext(t.Context(), redistest.Binary(t), running.file)
	second.Stderr = stderr
	if err := second.Run(); err == nil || readFile(t, stderr.Name()) != "" || !strings.Contains(readFile(t, logFile), "already in use") {
		t.Errorf("got %v; standard error has %q and the log %q", err, readFile(t, stderr.Name()), readFile(t, logFile))
	}
}
