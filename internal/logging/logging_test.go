package logging

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
)

func logged(t *testing.T, format config.LogFormat, write func(*Log)) []string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "log")
	log, err := Open(config.Log{Format: format, File: path})
	if err != nil {
		t.Fatal(err)
	}
	write(log)
	log.Close()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return strings.Split(strings.TrimSpace(string(text)), "\n")
}

func TestRedisFormat(t *testing.T) {
	lines := logged(t, config.LogRedis, func(log *Log) {
		log.Debug("hidden")
		log.With("master", "a b").Warn("+sdown master \x1b[2J\nforged", "n", 1)
	})
	want := regexp.MustCompile(`^\d+:X \d\d \w{3} \d{4} \d\d:\d\d:\d\d\.\d{3} # \+sdown master \\x1b\[2J\\nforged master="a b" n=1$`)
	if len(lines) != 1 || !want.MatchString(lines[0]) {
		t.Errorf("got %q", lines)
	}
}

func TestRepeatsAreCountedAndDistinctEventsKept(t *testing.T) {
	const events = 500
	lines := logged(t, config.LogJSON, func(log *Log) {
		for i := range events {
			log.Warn("client refused", "n", i)
			log.Warn(fmt.Sprint("+sdown master m", i))
		}
	})
	var summary struct {
		Message string
		Count   int
	}
	if err := json.Unmarshal([]byte(lines[len(lines)-1]), &summary); err != nil {
		t.Fatal(err)
	}
	if len(lines) != events+repeatsPerWindow+1 || summary.Message != "client refused" || summary.Count != events-repeatsPerWindow {
		t.Errorf("%d lines, ending in %+v", len(lines), summary)
	}
}

func TestAStuckDestinationBlocksNobody(t *testing.T) {
	path := filepath.Join(t.TempDir(), "pipe")
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	neverRead, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer neverRead.Close()
	log, err := Open(config.Log{File: path})
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	for i := range linesPerWindow {
		log.Info(fmt.Sprint(i, strings.Repeat("x", 100)))
	}
	if log.output.lost.Load() == 0 {
		t.Error("no line was counted as lost")
	}
}

func TestSyslog(t *testing.T) {
	dir := t.TempDir()
	syslogNetwork, syslogAddr = "unixgram", filepath.Join(dir, "syslog")
	daemon, err := net.ListenPacket(syslogNetwork, syslogAddr)
	if err != nil {
		t.Fatal(err)
	}
	defer daemon.Close()
	log, err := Open(config.Log{File: filepath.Join(dir, "log"), SyslogFacility: "local3", SyslogIdent: "ident"})
	if err != nil {
		t.Fatal(err)
	}
	log.Info("+slave")
	log.Warn("+sdown")
	log.Error("failed")
	log.Close()
	_ = daemon.SetDeadline(time.Now().Add(time.Minute))
	// A priority is eight times the facility, which is 19, plus the severity.
	for _, want := range []string{`^<157>.* ident\[\d+\]: .*\+slave`, `^<156>.*\+sdown`, `^<155>.*failed`} {
		message := make([]byte, 1024)
		if n, _, err := daemon.ReadFrom(message); !regexp.MustCompile(want).Match(message[:n]) {
			t.Errorf("got %q, %v; want %s", message[:n], err, want)
		}
	}
}
