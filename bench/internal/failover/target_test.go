package failover

import (
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidwall/redcon"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/load"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// meddler answers a command. forward sends any command to Redis and returns the reply.
type meddler func(command []string, forward func(...string) string) string

// startMeddler runs a proxy with planted faults in front of a real Redis.
func startMeddler(t *testing.T, redisAddr string, meddle meddler) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	// Each client gets a connection of its own to Redis, which ends with it.
	var open sync.WaitGroup
	accept := func(client redcon.Conn) bool {
		link, err := net.Dial("tcp", redisAddr)
		if err != nil {
			t.Error(err)
			return false
		}
		open.Add(1)
		client.SetContext(redisconn.New(link))
		return true
	}
	closed := func(client redcon.Conn, _ error) {
		client.Context().(*redisconn.Conn).Close()
		open.Done()
	}
	answer := func(client redcon.Conn, request redcon.Command) {
		forward := func(command ...string) string {
			reply, err := client.Context().(*redisconn.Conn).Do(time.Now().Add(redistest.Patience), command...)
			if err != nil {
				t.Error(err)
			}
			return string(reply)
		}
		var command []string
		for _, arg := range request.Args {
			command = append(command, string(arg))
		}
		if reply := meddle(command, forward); reply == "" {
			_ = client.Close()
		} else {
			client.WriteRaw([]byte(reply))
		}
	}
	open.Go(func() { _ = redcon.Serve(listener, answer, accept, closed) })
	t.Cleanup(func() {
		_ = listener.Close()
		open.Wait()
	})
	return listener.Addr().String()
}

// writeNumber returns which of its client's writes a command is, or zero.
func writeNumber(command []string) int {
	if command[0] != "rpush" {
		return 0
	}
	number, _ := strconv.Atoi(strings.TrimRight(command[2], "."))
	return number
}

// onWrite meddles with each client's third write.
func onWrite(meddle meddler) meddler {
	return func(command []string, forward func(...string) string) string {
		if writeNumber(command) == 3 {
			return meddle(command, forward)
		}
		return forward(command...)
	}
}

// staleReads answers so many reads with the list's first value, as a replica that is held back
// would. It counts only from a list's third write, by when the first is surely acknowledged.
func staleReads(count int) meddler {
	var (
		mu    sync.Mutex
		ready = map[string]int{}
	)
	return func(command []string, forward func(...string) string) string {
		mu.Lock()
		defer mu.Unlock()
		if writeNumber(command) == 3 {
			ready[command[1]] = 1
		}
		if command[0] == "lindex" && ready[command[1]] > 0 {
			// The first read to arrive may have been sent long before.
			ready[command[1]]++
			if ready[command[1]] > 2 && count > 0 {
				count--
				return forward("lindex", command[1], "0")
			}
		}
		return forward(command...)
	}
}

func measureThrough(t *testing.T, retries int, meddle meddler) Run {
	t.Helper()
	server := redistest.Server(t)
	if err := server.Client.Set(t.Context(), "theirs", "untouched", 0).Err(); err != nil {
		t.Fatal(err)
	}
	target := Target{
		Options: Options{Load: load.Settings{Rate: 200, Clients: 2, ReadShare: 0.5, ValueSize: 16}, Timeout: redistest.Patience, Retries: retries},
		Addr:    startMeddler(t, server.Addr, meddle), Duration: 2 * time.Second,
	}
	report, err := target.Run(t.Context(), io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	if keys := server.Client.Keys(t.Context(), "*").Val(); len(keys) != 1 || keys[0] != "theirs" {
		t.Errorf("the keys afterwards are %q", keys)
	}
	return report.Scenarios[0].Results[0].Runs[0]
}

func TestCountersCatchPlantedFaults(t *testing.T) {
	t.Parallel()
	execute := func(reply string) meddler {
		return onWrite(func(command []string, forward func(...string) string) string {
			forward(command...)
			return reply
		})
	}
	dropOnce := func() meddler {
		var dropped sync.Map
		return onWrite(func(command []string, forward func(...string) string) string {
			reply := forward(command...)
			if _, again := dropped.LoadOrStore(command[1], true); again {
				return reply
			}
			return ""
		})
	}
	var forgetOnce sync.Once
	tests := []struct {
		name    string
		retries int
		meddle  meddler
		want    map[Figure]float64
		kind    load.ErrorKind
	}{
		{name: "none", meddle: func(command []string, forward func(...string) string) string { return forward(command...) }},
		{
			name: "acknowledged and dropped", want: map[Figure]float64{Lost: 2},
			meddle: onWrite(func([]string, func(...string) string) string { return ":1\r\n" }),
		},
		{
			name: "executed twice", want: map[Figure]float64{Doubled: 2},
			meddle: onWrite(func(command []string, forward func(...string) string) string {
				forward(command...)
				return forward(command...)
			}),
		},
		{name: "old values read back", meddle: staleReads(5), want: map[Figure]float64{Stale: 5}},
		{
			name: "an untouched key missing", want: map[Figure]float64{Stale: 1},
			meddle: func(command []string, forward func(...string) string) string {
				reply := forward(command...)
				if command[0] == "get" {
					forgetOnce.Do(func() { reply = string(resp.RESP2.AppendNull(nil)) })
				}
				return reply
			},
		},
		{name: "executed and refused", meddle: execute("-MASTERDOWN no\r\n"), want: map[Figure]float64{Errors: 2, Phantom: 2}, kind: "MASTERDOWN"},
		{name: "executed and uncertain", meddle: execute("-UNCERTAIN maybe\r\n"), want: map[Figure]float64{Errors: 2}, kind: "UNCERTAIN"},
		{name: "reply lost", meddle: dropOnce(), want: map[Figure]float64{Errors: 2}, kind: load.ConnectionLost},
		{name: "reply lost and retried", retries: 1, meddle: dropOnce(), want: map[Figure]float64{Doubled: 2}},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			run := measureThrough(t, test.retries, test.meddle)
			for _, figure := range []Figure{Errors, Lost, Doubled, Phantom, Stale} {
				if got, ok := run.Figures[figure]; !ok || got != test.want[figure] {
					t.Errorf("%s = %v, want %v; errors: %v", figure, got, test.want[figure], run.ErrorExamples)
				}
			}
			if test.kind != "" && run.Errors[test.kind] != 2 {
				t.Errorf("errors = %v, want 2 of kind %s", run.Errors, test.kind)
			}
			if run.Figures[Acknowledged] < 190 {
				t.Errorf("only %v writes were acknowledged", run.Figures[Acknowledged])
			}
		})
	}
}

func TestAStallCannotHide(t *testing.T) {
	t.Parallel()
	const stall = 800 * time.Millisecond
	run := measureThrough(t, 0, onWrite(func(command []string, forward func(...string) string) string {
		time.Sleep(stall)
		return forward(command...)
	}))
	if got := run.Figures[WriteOutage]; got < 800 {
		t.Errorf("write outage = %v ms, want at least %v", got, stall)
	}
	// Only two commands were slow to answer, but all that fell due behind them waited too.
	slow := 0
	for _, wait := range run.Timeline.WriteWait {
		if wait >= 400 {
			slow++
		}
	}
	if slow < 15 {
		t.Errorf("only %d steps of the timeline show the stall: %v", slow, run.Timeline.WriteWait)
	}
}

func TestAWronglyGivenTargetIsRefusedBeforeTheLoad(t *testing.T) {
	t.Parallel()
	server := redistest.Server(t, "--user", "narrow", "on", ">secret", "~*", "+@all", "-lrange")
	sentinel := redistest.Sentinel(t, localredis.Monitor("orders", server.Addr, 1, time.Minute, time.Minute))
	for want, target := range map[string]Target{
		"--user needs a password":  {Username: "narrow"},
		"taken from REDISCLI_AUTH": {Username: "narrow", Password: "wrong"},
		"NOPERM":                   {Username: "narrow", Password: "secret"},
		"no master of that name":   {Sentinels: []string{sentinel.Addr}, Name: "mymaster"},
	} {
		target.Addr, target.Duration = server.Addr, time.Millisecond
		target.Options = Options{Load: load.Settings{Rate: 10, Clients: 1, ReadShare: 0.5, ValueSize: 1}, Timeout: redistest.Patience}
		if _, err := target.Run(t.Context(), io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want an error with %q, got %v", want, err)
		}
		if keys, err := server.Client.Keys(t.Context(), "*").Result(); err != nil || len(keys) > 0 {
			t.Errorf("the keys afterwards are %q, %v", keys, err)
		}
	}
}
