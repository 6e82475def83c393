package compat

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
)

func TestScriptsGetStocksArguments(t *testing.T) {
	t.Parallel()
	for _, p := range []program{stock, ours} {
		t.Run(string(p), func(t *testing.T) {
			t.Parallel()
			nodes := redistest.Replicated(t, 1)
			script := writeFile(t, "script", "#!/bin/sh\nIFS='|'\necho \"called $*\"\n", 0o700)
			s := p.start(t, monitor("m", nodes.Master, 1),
				"sentinel notification-script m "+script, "sentinel client-reconfig-script m "+script)
			s.awaitView(1, 0)
			nodes.Master.Kill()
			from, to := hostAndPort(nodes.Master.Addr), hostAndPort(nodes.Replicas[0].Addr)
			for _, want := range []string{
				"+monitor|master m " + from + " quorum 1",
				"+sdown|master m " + from,
				"+odown|master m " + from + " #quorum 1/1",
				"+elected-leader|master m " + from,
				"+switch-master|m " + from + " " + to,
				strings.ReplaceAll("m leader start "+from+" "+to, " ", "|"),
			} {
				redistest.WaitFor(t, want, func() bool { return strings.Contains(s.Log(), "called "+want+"\n") })
			}
		})
	}
}

func TestSamePendingScripts(t *testing.T) {
	t.Parallel()
	script := writeFile(t, "script", "#!/bin/sh\nexit 1\n", 0o700)
	p := newPair(t, "3", "sentinel monitor m "+hostAndPort(redistest.Server(t).Addr)+" 2", "sentinel notification-script m "+script)
	for _, s := range []*conversation{p.stock, p.ours} {
		redistest.WaitFor(t, "a retry to be scheduled", func() bool {
			jobs := s.do("SENTINEL PENDING-SCRIPTS")
			return countWith(jobs, "flags", "scheduled") == 1 && countWith(jobs, "retry-num", "1") == 1
		})
	}
	p.compare("= a SENTINEL PENDING-SCRIPTS ; INFO sentinel")
}

func TestValkeysUserLines(t *testing.T) {
	t.Parallel()
	s := ours.start(t, "user ann on sanitize-payload >pw resetchannels alldbs -@all (resetchannels alldbs -@all +ping)")
	s.expect("+PONG", "AUTH ann pw", "PING")
	s.expect("-NOPERM", "AUTH ann pw", "SENTINEL MASTERS")
}

func TestValkeysClientFilters(t *testing.T) {
	t.Parallel()
	s := ours.start(t)
	connect := func(name string) string {
		conn := s.dial()
		_, err := conn.Do(deadline(), "CLIENT", "SETNAME", name)
		must(t, err)
		id, err := conn.Do(deadline(), "CLIENT", "ID")
		must(t, err)
		return string(id.Text())
	}
	first, second := connect("numbered"), connect("numbered")
	connect("named")
	connect("idle")
	s.expect(":0", "CLIENT KILL IDLE 3600")
	s.expect(":2", "CLIENT KILL ID "+first+" "+second+" TYPE normal")
	s.expect(":1", "CLIENT KILL NAME named")
	redistest.WaitFor(t, "a second of idling", func() bool {
		return strings.Contains(string(s.do("CLIENT LIST IDLE 1")), "name=idle ")
	})
	s.expect(":1", "CLIENT KILL IDLE 1 NAME idle")
	s.expect("$0", "CLIENT LIST SKIPME yes NAME idle")
}

func TestRulesOfLaterReleasesSurviveACLSave(t *testing.T) {
	t.Parallel()
	const line = "user ann on nopass resetchannels db=0,1 -@all +@array (resetchannels resetdbs -@all +ping)\n"
	users := writeFile(t, "users.acl", line, 0o600)
	ours.start(t, "aclfile "+users).expect("+OK", "ACL SAVE")
	if saved := readFile(t, users); !strings.HasPrefix(saved, line) {
		t.Errorf("the file holds:\n%s", saved)
	}
}

func TestValkeysNames(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	s := ours.start(t, "sentinel monitor m "+hostAndPort(master.Addr)+" 2", "sentinel primary-reboot-down-after-period m 5")
	s.awaitView(0, 0)
	for command, alias := range map[string]string{
		"MASTER m": "PRIMARY m", "MASTERS": "PRIMARIES", "GET-MASTER-ADDR-BY-NAME m": "GET-PRIMARY-ADDR-BY-NAME m",
		"IS-MASTER-DOWN-BY-ADDR 127.0.0.1 1 0 *": "IS-PRIMARY-DOWN-BY-ADDR 127.0.0.1 1 0 *",
	} {
		if got, want := render(s.do("SENTINEL "+alias)), render(s.do("SENTINEL "+command)); got != want || got[0] != '*' {
			t.Errorf("%s: got %s, want %s", alias, got, want)
		}
	}
	s.expect("+OK", "SENTINEL SET m primary-reboot-down-after-period 7")
	if text := readFile(t, s.file); !strings.Contains(text, "master-reboot-down-after-period m 7") || strings.Contains(text, "primary-") {
		t.Errorf("Redis could not load:\n%s", text)
	}
}

func TestConfigSetIsAllOrNothing(t *testing.T) {
	t.Parallel()
	s := ours.start(t)
	s.expect("-ERR Invalid value 'loud'", "SENTINEL CONFIG SET announce-port 1 loglevel loud")
	s.expect("-ERR Duplicate argument", "SENTINEL CONFIG SET announce-port 1 announce-port 2")
	s.expect("-ERR Missing argument 'loglevel' value", "SENTINEL CONFIG SET announce-port 1 loglevel")
	s.expect("+OK", "SENTINEL CONFIG SET loglevel WARNING announce-hostnames yes")
	for range 2 {
		const want = `*[$"announce-hostnames" $"yes" $"announce-port" $"0" $"loglevel" $"warning"]`
		if got := render(s.do("SENTINEL CONFIG GET loglevel announce-[ph]*")); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
		redistest.Restart(t, s)
	}
}

func TestFailoverToAChosenReplica(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 2)
	chosen := nodes.Replicas[1]
	must(t, chosen.Client.ConfigSet(t.Context(), "replica-priority", "200").Err())
	s := ours.start(t, monitor("m", nodes.Master, 1))
	s.awaitView(2, 0)
	s.expect("-NOGOODSLAVE", "SENTINEL FAILOVER m TO "+hostAndPort(redistest.FreeAddr(t)))
	s.expect("-ERR Invalid port", "SENTINEL FAILOVER m TO 127.0.0.1 x")
	s.expect("+OK", "SENTINEL FAILOVER m TO "+hostAndPort(chosen.Addr))
	s.awaitMaster("m", chosen)
}

func TestForgetDropsOnlyWhatIsDown(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 2)
	watch := monitor("m", nodes.Master, 2)
	s, byID, byAddr := ours.start(t, watch), stock.start(t, watch, "sentinel myid "+peerID), stock.start(t, watch)
	s.awaitView(2, 2)
	commands := []string{
		"SENTINEL FORGET m SENTINEL " + peerID,
		"SENTINEL FORGET m SENTINEL " + hostAndPort(byAddr.Addr),
		"SENTINEL FORGET m REPLICA " + hostAndPort(nodes.Replicas[0].Addr),
	}
	for _, command := range commands {
		s.expect("-ERR", command)
	}
	s.expect("-ERR syntax error", "SENTINEL FORGET m REPLICA x")
	s.expect("-ERR No such master", "SENTINEL FORGET x SENTINEL "+peerID)
	byID.Kill()
	byAddr.Kill()
	nodes.Replicas[0].Kill()
	for _, command := range commands {
		redistest.WaitFor(t, command, func() bool { return !s.do(command).IsError() })
	}
	s.Kill()
	if text := readFile(t, s.file); strings.Count(text, "known-replica") != 1 || strings.Contains(text, "known-sentinel") {
		t.Errorf("the file still has:\n%s", text)
	}
}

// A stock Sentinel and ours must both vote for this failover, over TLS with client certificates.
func TestMixedQuorumOverTLS(t *testing.T) {
	t.Parallel()
	certificate := redistest.NewAuthority(t).Issue(t, "127.0.0.1")
	nodes := redistest.ReplicatedWith(t, 1, localredis.Options{TLS: certificate.Client(), Password: "node-pw"})
	var sentinels []*sentinel
	for _, p := range []program{stock, ours} {
		s := p.startTLS(t, certificate, "tls-replication yes", monitor("m", nodes.Master, 2), "sentinel auth-pass m node-pw",
			"user default off", "user peer on >pw &* +@all", "sentinel sentinel-user peer", "sentinel sentinel-pass pw")
		s.present(certificate.Client())
		sentinels = append(sentinels, s)
	}
	for _, s := range sentinels {
		s.awaitView(1, 1, "AUTH peer pw")
		anonymous := s.tls.Clone()
		anonymous.Certificates, anonymous.GetClientCertificate = nil, nil
		if conn, err := redisconn.Connect(t.Context(), s.Addr, anonymous); err == nil {
			if reply, err := redisconn.New(conn).Do(deadline(), "PING"); err == nil {
				t.Errorf("%s answered %q to a client with no certificate", s.Name, reply)
			}
			conn.Close()
		}
	}
	nodes.Master.Kill()
	for _, s := range sentinels {
		s.awaitMaster("m", nodes.Replicas[0], "AUTH peer pw")
	}
}

func TestUnixSocket(t *testing.T) {
	t.Parallel()
	path := filepath.Join(redistest.SocketDir(t), "s")
	s := ours.start(t, "unixsocket "+path, "unixsocketperm 600")
	redistest.Restart(t, s) // The killed process leaves its socket behind.
	s.expect("+PONG", "PING")
	conn, err := net.Dial("unix", path)
	must(t, err)
	defer conn.Close()
	reply, err := redisconn.New(conn).Do(deadline(), "CLIENT", "INFO")
	info, statErr := os.Stat(path)
	if err != nil || statErr != nil || !strings.Contains(string(reply), "flags=U") || info.Mode().Perm() != 0o600 {
		t.Errorf("got %q, %v; %v, %v", reply, err, info, statErr)
	}
}
