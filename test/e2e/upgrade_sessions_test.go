package e2e

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

// installLingering has an old process keep the clients that cannot move for longer than a test takes.
func installLingering(t *testing.T, master *localredis.Server, masterLines ...string) *rig.Installation {
	return rig.Install(t, localredis.ProxyTOML(name, master.Addr, append(masterLines, patient)...)+endlessDrain)
}

// beginMoving returns once the clients that can move have had their turn.
func beginMoving(t *testing.T, in *rig.Installation) {
	t.Helper()
	dialWire(t, in.Addr, "CLIENT SETNAME witness", "OK")
	in.BeginUpgrade()
	redistest.WaitFor(t, "a client to move", func() bool {
		// Only the new process gives out such IDs.
		w := dialWire(t, in.Addr)
		defer w.Close()
		w.send("CLIENT ID\r\nCLIENT LIST\r\n")
		id, list := w.await(":"), w.await("addr=")
		return len(id) > len(":1000000 ") && strings.Contains(list, "witness")
	})
}

func TestAnUpgradeDoesNotMakeABorrowedPasswordAClientsOwn(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	direct := dialWire(t, master.Addr, "ACL SETUSER app on >old ~* &* +@all", "OK")
	in := installLingering(t, master)
	leaked := dialWire(t, in.Addr, "AUTH app old", "OK")
	direct.talk("ACL SETUSER app resetpass >new", "OK")
	dialWire(t, in.Addr, "AUTH app new", "OK")
	leaked.talk("BLPOP none 0.01", "*-1")

	beginMoving(t, in)
	leaked.talk("INCR n", ":1")
	direct.talk("CLIENT KILL USER app", ":")
	leaked.awaitClose()
}

func TestAClientWhosePasswordHasChangedIsNotCutOffByAnUpgrade(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	direct := dialWire(t, master.Addr, "ACL SETUSER app on >old ~* &* +@all", "OK")
	in := installLingering(t, master)
	client := dialWire(t, in.Addr, "AUTH app old", "OK", "MULTI", "OK", "INCR n", "QUEUED")
	direct.talk("ACL SETUSER app resetpass >new", "OK")

	beginMoving(t, in)
	client.talk("EXEC", "*1 :1", "INCR n", ":2")
	in.AwaitAgain("the upgrade is complete", client.Close)
}

func TestADatabaseThatAFormerUserChoseMoves(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	dialWire(t, master.Addr, "ACL SETUSER app on >pw ~* &* +@all -select", "OK")
	in := installLingering(t, master)
	client := dialWire(t, in.Addr, "SELECT 2", "OK", "AUTH app pw", "OK", "INCR n", ":1")
	in.Upgrade()
	client.talk("INCR n", ":2", "ACL WHOAMI", "app")
}

func TestRedirectedInvalidationsSurviveAnUpgrade(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	in := installLingering(t, master)
	listener := dialWire(t, in.Addr)
	listener.send("CLIENT ID\r\n")
	id := strings.Trim(listener.await(":"), ": ")
	listener.talk("SUBSCRIBE __redis__:invalidate", "subscribe")
	reader := dialWire(t, in.Addr, "CLIENT TRACKING ON REDIRECT "+id, "OK", "GET cached", "$-1")

	beginMoving(t, in)
	dialWire(t, in.Addr, "SET cached 1", "OK")
	listener.await("cached")
	in.AwaitAgain("the upgrade is complete", reader.Close)
	listener.talk("PING", "pong")
}

func TestAClientThatCannotComeToRestIsServedOn(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	in := installLingering(t, master)
	doomed := dialWire(t, in.Addr, "WATCH k", "OK")
	dialWire(t, master.Addr, "CLIENT KILL TYPE normal", ":")
	redistest.Eventually(t, func() error {
		_, err := connectOnce(t, in.Addr, "INCR", "warm")
		return err
	})
	doomed.talk("MULTI", "OK", "INCR k", "QUEUED")

	// This one reads no reply until it has written its whole pipeline.
	value := strings.Repeat("v", 64<<10)
	echo := fmt.Sprintf("*2\r\n$4\r\nECHO\r\n$%d\r\n%s\r\n", len(value), value)
	deaf, sent := dialWire(t, in.Addr, "CLIENT SETNAME deaf", "OK"), 0
	for list := ""; !strings.Contains(list, "name=deaf") || strings.Count(list, " omem=0") == strings.Count(list, " omem="); sent++ {
		deaf.send(echo)
		list, _ = connectOnce(t, in.Addr, "CLIENT", "LIST")
	}

	beginMoving(t, in)
	in.AwaitAgain("the upgrade is complete", func() {
		const more = 400
		deaf.send(strings.Repeat(echo, more))
		for range sent + more {
			deaf.await("$65536")
		}
		doomed.talk("EXEC", "*-1")
	})
	doomed.talk("INCR k", ":1")
	deaf.talk("PING", "PONG")
}

func TestReadsKeepTheirModeWhileTwoProcessesServe(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 1)
	in := rig.Install(t, localredis.ProxyTOML(name, nodes.Master.Addr, `down_after = "30s"`, "write_acks = 1", "require_majority = true")+endlessDrain)
	awaitHealth(t, 1, 1, in.Proxy)
	stays := dialWire(t, in.Addr, "SET k v", "OK")
	stays.send("WAIT 9 0\r\n")
	awaitBlockedCall(t, nodes.Master)
	beginMoving(t, in)
	// Only in the linearizable mode does a read need a replica.
	nodes.Replicas[0].Kill()
	dialWire(t, nodes.Master.Addr, "SET k w", "OK")
	redistest.WaitFor(t, "the read", func() bool {
		got, err := connectOnce(t, in.Addr, "GET", "k")
		must(t, err)
		return got == "w"
	})
}

func TestAPipelineSeesItsOwnWritesAcrossAnUpgrade(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 1)
	in := installLingering(t, nodes.Master, `reads = "stale-ok"`)
	awaitHealth(t, 1, 1, in.Proxy)
	client := dialWire(t, in.Addr)
	client.send("WAIT 9 0\r\nSET k new\r\nGET ")
	awaitBlockedCall(t, nodes.Master)
	beginMoving(t, in)
	awaitHealth(t, 1, 1, in.Proxy)

	// The replica answers reads, and takes no more from its master.
	dialWire(t, nodes.Replicas[0].Addr, "CLIENT PAUSE 600000 WRITE", "OK")
	direct := dialWire(t, nodes.Master.Addr)
	direct.send("CLIENT LIST\r\n")
	id := regexp.MustCompile(`id=(\d+) [^\n]*cmd=wait`).FindStringSubmatch(direct.await("cmd=wait"))[1]
	in.AwaitAgain("the upgrade is complete", func() { direct.talk("CLIENT UNBLOCK "+id, ":1") })
	client.send("k\r\n")
	for _, want := range []string{":1", "OK", "new"} {
		client.await(want)
	}
}

func TestAMasterThatTheNewProcessLacksIsNotServedOn(t *testing.T) {
	t.Parallel()
	in := installLingering(t, redistest.Server(t))
	client := dialWire(t, in.Addr)
	client.send("CLIENT ID\r\n")
	client.talk("CLIENT TRACKING ON REDIRECT "+strings.Trim(client.await(":"), ": "), "OK")
	must(t, in.Configure(localredis.ProxyTOML("other", redistest.Server(t).Addr)))
	// No Sentinel would tell the old process of its failover.
	in.Upgrade()
	client.awaitClose()
}

func TestAnObserverOfTwoMastersWithTLSLinksUpgrades(t *testing.T) {
	t.Parallel()
	certificate := redistest.NewAuthority(t).Issue(t)
	nodes := func() *localredis.Server {
		return redistest.ReplicatedWith(t, 0, localredis.Options{TLS: certificate.Client()}).Master
	}
	second, trust := redistest.FreeAddr(t), certificate.Client()
	toml := strings.Replace(localredis.ProxyTOML(name, nodes().Addr, patient), "[sentinel]", "[sentinel]\nrole = \"observer\"", 1) +
		fmt.Sprintf("[[master]]\nname = \"second\"\naddress = %q\nlisten = %q\n%s\n", nodes().Addr, second, patient) +
		fmt.Sprintf("[redis_tls]\nca_file = %q\ncert_file = %q\nkey_file = %q\n", trust.CAFile, trust.CertFile, trust.KeyFile) + endlessDrain
	in := rig.Install(t, toml)
	transacting := dialWire(t, in.Addr, "SET n 10", "OK", "MULTI", "OK", "INCR n", "QUEUED")
	watching := dialWire(t, second, "WATCH w", "OK")
	tracker := dialWire(t, second, "HELLO 3", "proto", "CLIENT TRACKING ON", "OK", "GET cached", "_")
	subscriber := dialWire(t, second, "SUBSCRIBE news", "news")

	beginMoving(t, in)
	in.AwaitAgain("the upgrade is complete", func() {
		dialWire(t, second, "PUBLISH news hello", ":1")
		subscriber.await("hello")
		subscriber.talk("UNSUBSCRIBE", "unsubscribe")
	})
	transacting.talk("EXEC", "*1 :11")
	// What lived on a link that could not move is given up safely.
	watching.talk("MULTI", "OK", "INCR w", "QUEUED", "EXEC", "*-1")
	tracker.await("invalidate _")
	subscriber.talk("INCR n", ":1")
}
