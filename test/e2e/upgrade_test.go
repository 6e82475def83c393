package e2e

import (
	"errors"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

// wire is a client that sends and receives separately.
type wire struct {
	t *testing.T
	*redisconn.Conn
}

func dialWire(t *testing.T, addr string, exchanges ...string) wire {
	socket, err := net.Dial("tcp", addr)
	must(t, err)
	w := wireOn(t, socket)
	w.talk(exchanges...)
	return w
}

func wireOn(t *testing.T, socket net.Conn) wire {
	w := wire{t, redisconn.New(socket)}
	t.Cleanup(w.Close)
	return w
}

func (w wire) send(text string) { must(w.t, w.Send(time.Now().Add(redistest.Patience), []byte(text))) }

// await checks that the next frame, with its line breaks as spaces, contains the text.
func (w wire) await(want string) string {
	w.t.Helper()
	w.send("")
	frame, err := w.Receive()
	got := strings.ReplaceAll(string(frame), "\r\n", " ")
	if err != nil || !strings.Contains(got, want) {
		w.t.Fatalf("got %q, %v; want %q", got, err, want)
	}
	return got
}

func (w wire) awaitClose() {
	w.t.Helper()
	w.send("")
	if frame, err := w.Receive(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		w.t.Fatalf("got %q, %v; want the connection closed", frame, err)
	}
}

// talk takes inline commands, each followed by a part of its reply.
func (w wire) talk(exchanges ...string) {
	w.t.Helper()
	for i := 0; i < len(exchanges); i += 2 {
		w.send(exchanges[i] + "\r\n")
		w.await(exchanges[i+1])
	}
}

func TestConnectionsMoveWithTheirState(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 1)
	for _, node := range []*localredis.Server{nodes.Master, nodes.Replicas[0]} {
		must(t, node.Client.Do(t.Context(), "ACL", "SETUSER", "app", "on", ">p\xffw", "~*", "&*", "+@all").Err())
	}
	in := rig.Install(t, localredis.ProxyTOML(name, nodes.Master.Addr, patient))
	open := func(exchanges ...string) wire { return dialWire(t, in.Addr, exchanges...) }
	user := open(`HELLO 3 AUTH app "p\xffw" SETNAME me`, "proto", "SELECT 2", "OK", "SET k two", "OK", "SCRIPT LOAD 'return 7'", "$40")
	user.send("CLIENT ID\r\n")
	id := user.await(":")
	fresh, half := open(), open("PING", "PONG")
	half.send("*3\r\n$3\r\nSET\r\n$4\r\nhalf\r\n$6\r\nbef")
	transacting := open("MULTI", "OK", "INCR n", "QUEUED", "SELECT 3", "QUEUED", "INCR n", "QUEUED")
	spoiled := open("MULTI", "OK", "INCR n", "QUEUED", "GET", "ERR")
	watching, disturbed := open("WATCH calm", "OK"), open("WATCH moved", "OK")
	subscriber := open("SUBSCRIBE news", "news", "PSUBSCRIBE n*", "n*")
	tracker := open("HELLO 3", "proto", "CLIENT TRACKING ON", "OK", "GET cached", "_")
	silent := open("PING", "PONG")
	silent.send("CLIENT REPLY OFF\r\n")
	blocked := open("PING", "PONG")
	blocked.send("BLPOP q 0\r\nECHO behind\r\n")
	awaitBlockedCall(t, nodes.Master)
	voter := connect(t, in.SentinelAddr)
	identity, err := voter.try("SENTINEL", "MYID")
	must(t, err)

	in.Upgrade()
	in.Upgrade()

	connect(t, in.SentinelAddr).expect(identity, "SENTINEL", "MYID")
	user.talk("ACL WHOAMI", "app", "GET k", "two", "GET none", "_", "CLIENT GETNAME", "me", "CLIENT ID", id)
	fresh.talk("SET moved 1", "OK", "SET cached 1", "OK", "PUBLISH news hello", ":2", "RPUSH q item", ":1")
	half.send("ore\r\n")
	half.await("OK")
	half.talk("GET half", "before")
	transacting.talk("EXEC", "*3 :1 +OK :1", "CLIENT INFO", "db=3")
	spoiled.talk("EXEC", "EXECABORT")
	watching.talk("MULTI", "OK", "INCR calm", "QUEUED", "EXEC", "*1 :1")
	disturbed.talk("MULTI", "OK", "INCR moved", "QUEUED", "EXEC", "*-1")
	subscriber.await("message $4 news $5 hello")
	subscriber.await("pmessage")
	subscriber.talk("UNSUBSCRIBE news", ":1")
	tracker.await("invalidate *1 $6 cached")
	silent.talk("INCR n\r\nCLIENT REPLY ON", "OK", "GET n", "2")
	blocked.await("item")
	blocked.await("behind")

	// What was set up again after a failover before still is.
	must(t, nodes.Replicas[0].Client.ScriptFlush(t.Context()).Err())
	awaitHealth(t, 1, 1, in.Proxy)
	mustRun(t, redistest.Binary(t), "switchover", "--sentinel", in.SentinelAddr)
	fresh.talk("EVALSHA 59b6ab2fbe0ee4b25733de0f62e6cda4899ef8e9 0", ":7", "PUBLISH next again", ":1")
	subscriber.await("again")
}

// countThrough has clients count, publish and pop until stop is called, which checks that none noticed anything.
func countThrough(t *testing.T, addr string) (stop func()) {
	var stopped atomic.Bool
	var running sync.WaitGroup
	repeat := func(step func(round int)) {
		running.Go(func() {
			for round := 1; !stopped.Load() && !t.Failed(); round++ {
				step(round)
			}
		})
	}
	check := func(w wire, want string) {
		if frame, err := w.Receive(); err != nil || !strings.HasSuffix(string(frame), want+"\r\n") {
			t.Errorf("got %q, %v; want %q", frame, err, want)
		}
	}
	exchange := func(w wire, args ...string) {
		_ = w.Send(time.Now().Add(redistest.Patience), resp.AppendCommand(nil, args...))
	}
	counter, publisher, subscriber := dialWire(t, addr), dialWire(t, addr), dialWire(t, addr, "SUBSCRIBE c", "c")
	producer, consumer := dialWire(t, addr), dialWire(t, addr)
	repeat(func(round int) {
		exchange(counter, "INCR", "n")
		check(counter, strconv.Itoa(round))
		// On a new connection, which may be either process's.
		if got, err := connectOnce(t, addr, "GET", "n"); err != nil || got != strconv.Itoa(round) {
			t.Errorf("after write %d a new connection read %q, %v", round, got, err)
		}
	})
	repeat(func(round int) {
		exchange(publisher, "PUBLISH", "c", strconv.Itoa(round))
		check(publisher, ":1")
		_ = subscriber.Send(time.Now().Add(redistest.Patience), nil)
		check(subscriber, "\n"+strconv.Itoa(round))
	})
	repeat(func(round int) {
		exchange(consumer, "BLPOP", "q", "0")
		exchange(producer, "RPUSH", "q", strconv.Itoa(round))
		check(producer, ":1")
		check(consumer, "\n"+strconv.Itoa(round))
	})
	stop = func() {
		stopped.Store(true)
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}

func connectOnce(t *testing.T, addr string, args ...string) (string, error) {
	client, err := remote.Dialer{}.Dial(t.Context(), addr)
	if err != nil {
		return "", err
	}
	defer client.Close()
	reply, err := client.DoUntil(time.Now().Add(redistest.Patience), args...)
	return string(reply.Text()), err
}

func TestUpgradesUnderLoadGoUnnoticed(t *testing.T) {
	t.Parallel()
	for _, acks := range []string{"write_acks = 0", "write_acks = 1", "write_acks = 1\nrequire_majority = true\nreads = \"all-writes\""} {
		t.Run(acks, func(t *testing.T) {
			t.Parallel()
			nodes := redistest.Replicated(t, 1)
			toml := localredis.ProxyTOML(name, nodes.Master.Addr, patient, acks)
			in := rig.Install(t, toml)
			voters := []*localredis.Proxy{in.Proxy}
			if strings.Contains(acks, "require_majority") {
				voters = append(voters, redistest.Proxy(t, toml), redistest.Proxy(t, toml))
			}
			awaitHealth(t, len(voters), 1, voters...)
			stop := countThrough(t, in.Addr)
			in.Upgrade()
			blocked := dialWire(t, in.Addr, "INCR warm", ":1")
			blocked.send("BLPOP late 0\r\n")
			for range 3 {
				in.Upgrade()
			}
			stop()
			dialWire(t, in.Addr, "RPUSH late item", ":1")
			blocked.await("item")
			blocked.talk("BLPOP late 0.01", "*-1", "INCR warm", ":2")
		})
	}
}

func TestATLSClientStaysWithTheOldProcessThroughAFailover(t *testing.T) {
	t.Parallel()
	nodes, certificate := redistest.Replicated(t, 1), redistest.NewAuthority(t).Issue(t)
	in := rig.Install(t, localredis.ProxyTOML(name, nodes.Master.Addr)+endlessDrain+proxyTLS(certificate))
	awaitHealth(t, 1, 1, in.Proxy)
	secure, err := tlsconf.NewClient(certificate.Client())
	must(t, err)
	old := connectWith(t, remote.Dialer{TLS: secure}, in.Addr)
	old.expect("1", "INCR", "n")

	in.BeginUpgrade()
	awaitLog(t, in.Process, "shutting down")
	awaitMaster(t, in.Proxy, func(m status.Master) bool { return m.Serving() == 1 && m.Nodes[1].NotPromotable == "" })
	young := connectWith(t, remote.Dialer{TLS: secure}, in.Addr)
	young.expect("2", "INCR", "n")
	old.expect("2", "GET", "n")
	redistest.WaitInSync(t, nodes.Master, nodes.Replicas...)
	nodes.Master.Kill()
	old.expect("3", "INCR", "n")
	young.expect("4", "INCR", "n")
	old.expect("59b6ab2fbe0ee4b25733de0f62e6cda4899ef8e9", "SCRIPT", "LOAD", "return 7")
	in.AwaitAgain("the upgrade is complete", old.Close)

	// What the old process was given last still reaches the next master.
	spare := redistest.Replica(t, nodes.Replicas[0].Addr)
	awaitMaster(t, in.Proxy, func(m status.Master) bool { return m.Serving() == 1 })
	redistest.WaitInSync(t, nodes.Replicas[0], spare)
	must(t, spare.Client.ScriptFlush(t.Context()).Err())
	mustRun(t, redistest.Binary(t), "switchover", "--sentinel", in.SentinelAddr)
	young.expect("7", "EVALSHA", "59b6ab2fbe0ee4b25733de0f62e6cda4899ef8e9", "0")
}
