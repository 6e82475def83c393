package proxy_test

import (
	"crypto/tls"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

func TestEachClientActsAsItsOwnUser(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2, redis: withPassword})
	d.onAll("ACL SETUSER ro on >secret ~* +get")
	d.onAll("ACL SETUSER sentinel on >other ~* &* +@all")
	d.announce(func(s *topology.Snapshot) { s.Username, s.Password = "sentinel", "other" })
	a, b := d.connect(), d.connect()
	a.expect("AUTH ro secret", "OK")
	b.expect("AUTH pw; ACL WHOAMI", "OK; default")
	for _, value := range []string{"before", "after"} {
		b.expect("SET k "+value, "OK")
		a.expect("SET k no; STRLEN k; BLPOP q 0; SELECT 1; CLIENT LIST; CLIENT KILL ID 1; MULTI", times(7, "-NOPERM…"))
		d.waitForSplitting(a, "GET k", value)
		d.connect().expect("GET k", "-NOAUTH…")
		if value == "before" {
			d.failOver()
		}
	}
}

func TestTheMastersVerdictOnAUserCountsEverywhere(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	d.onAll("ACL SETUSER app on >secret ~* +@all")
	app, admin := d.connect(), d.connect()
	app.expect("AUTH app secret", "OK")
	d.waitForSplitting(app, "GET k", "nil")

	admin.expect("ACL SETUSER app -get", "OK")
	app.expect("GET k", "-NOPERM…")
	admin.expect("ACL SETUSER app +@all", "OK")
	d.waitForSplitting(app, "GET k", "nil")

	d.direct(d.master, "ACL SETUSER app -get")
	redistest.WaitFor(t, "a change made on the master to count", func() bool { return strings.HasPrefix(app.do("GET k"), "-NOPERM") })

	admin.expect("ACL SETUSER local on >secret ~* +@all", "OK")
	d.connect().expect("AUTH local secret; GET k", "OK; nil")
}

func TestChangedPasswordAndDeletedUser(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	d.onAll("ACL SETUSER app on >old ~* +@all")
	before := d.connect()
	before.expect("AUTH app old", "OK")
	d.direct(d.master, "ACL SETUSER app resetpass >new")
	before.expect("SET k v; CLIENT SETNAME still", "OK; OK")
	after := d.connect()
	after.expect("AUTH app old; AUTH app new; GET k", "-WRONGPASS…; OK; v")

	d.direct(d.master, "ACL DELUSER app")
	before.awaitClose()
	after.awaitClose()
}

// withoutRefusals relays to a node, and leaves out its refusals of logins as Redis 7.2 may.
func withoutRefusals(t *testing.T, node string) (addr string) {
	return imitate(t, node, passAll, func(client, node net.Conn) {
		replies := redisconn.New(node)
		for reply, err := replies.Receive(); err == nil; reply, err = replies.Receive() {
			if !reply.HasCode("WRONGPASS") {
				_, _ = client.Write(reply)
			}
		}
	})
}

var withoutReset = localredis.Options{Password: withPassword.Password, Args: []string{"--rename-command", "RESET", ""}}

func TestARefusalThatRedisSkipsIsStillARefusal(t *testing.T) {
	t.Parallel()
	for _, options := range []localredis.Options{withPassword, withoutReset} {
		d := deploy(t, setup{redis: options})
		addr := withoutRefusals(t, d.master.Addr)
		d.announce(func(s *topology.Snapshot) { s.Master.Addr = addr })
		admin := d.connect()
		admin.expect("AUTH pw", "OK")
		redistest.WaitFor(t, "the relay to be used", func() bool { return strings.Contains(admin.do("INFO proxy"), addr) })
		d.connect().expect("AUTH no; GET k; HELLO 3 AUTH default no; GET k; AUTH pw; GET k", "-WRONGPASS…; -NOAUTH…; -WRONGPASS…; -NOAUTH…; OK; nil")
	}
}

func TestWithoutResetNoClientFindsAnothersLogin(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{redis: withoutReset, configure: oneLoop})
	admin := d.connect()
	admin.expect("AUTH pw", "OK")
	d.connect().expect("GET k", "-NOAUTH…")
	admin.expect("ACL SETUSER default nopass", "OK")
	d.connect().expect("GET k", "nil")
	admin.expect("ACL SETUSER default >pw", "OK")
	d.connect().expect("GET k", "-NOAUTH…")
}

func TestANewPasswordKeepsNewClientsOffOldLinks(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	var old []*conn
	for range d.config.Proxy.Threads {
		c := d.connect()
		c.expect("SET k v", "OK")
		old = append(old, c)
	}
	old[0].expect("CONFIG SET requirepass pw; GET k", "OK; v")
	for range old {
		d.connect().expect("GET k", "-NOAUTH…")
	}
}

func TestUnixSocket(t *testing.T) {
	t.Parallel()
	path := filepath.Join(redistest.SocketDir(t), "proxy")
	stale, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	must(t, err)
	stale.SetUnlinkOnClose(false)
	must(t, stale.Close())

	deploy(t, setup{configure: func(_ *config.Config, m *config.Master) { m.Listen = append(m.Listen, path) }})
	socket, err := net.Dial("unix", path)
	must(t, err)
	if info := newConn(t, socket).do("CLIENT INFO"); !strings.Contains(info, "flags=U") {
		t.Errorf("CLIENT INFO: %s", info)
	}
}

func (d *deployment) connectTLS(settings *config.ClientTLS) (*conn, *tls.Conn) {
	d.t.Helper()
	client, err := tlsconf.NewClient(settings)
	must(d.t, err)
	socket, err := tls.Dial("tcp", d.addr, client.Config(d.addr))
	must(d.t, err)
	return newConn(d.t, socket), socket
}

func TestMutualTLSOnBothSides(t *testing.T) {
	t.Parallel()
	authority := redistest.NewAuthority(t)
	certificate := authority.Issue(t)
	d := deploy(t, setup{replicas: 2, redis: localredis.Options{TLS: certificate.Client()}, configure: func(c *config.Config, _ *config.Master) {
		c.Proxy.TLS = certificate.Server()
		c.Proxy.TLS.ClientCAFile = authority.CAFile
	}})
	c, first := d.connectTLS(certificate.Client())
	large := strings.Repeat("0123456789", 300_000)
	c.expect("SET k "+large+"; "+times(5, "GET k"), "OK; "+times(5, large))
	d.failOver()
	c.expect("SET k v", "OK")
	d.waitForSplitting(c, "GET k", "v")

	anonymous, _ := d.connectTLS(&config.ClientTLS{CAFile: authority.CAFile})
	if reply, err := anonymous.redis.Do(time.Now().Add(redistest.Patience), "PING"); err == nil {
		t.Errorf("a client without a certificate got %q", reply)
	}

	d.config.Proxy.TLS = authority.Issue(t).Server()
	d.reload()
	c.expect("PING", "PONG")
	if _, second := d.connectTLS(certificate.Client()); second.ConnectionState().PeerCertificates[0].Equal(first.ConnectionState().PeerCertificates[0]) {
		t.Error("the new certificate is not in use")
	}
}

func TestANodeWithAnotherNameGetsNoTraffic(t *testing.T) {
	t.Parallel()
	certificate := redistest.NewAuthority(t).Issue(t)
	d := deploy(t, setup{redis: localredis.Options{TLS: certificate.Client()}})
	d.stop()
	d.start(setup{configure: func(c *config.Config, m *config.Master) {
		c.RedisTLS = certificate.Client()
		c.RedisTLS.ServerName, m.HoldTimeout = "other.test", 300*time.Millisecond
	}})
	d.connect().expect("SET k v", "-MASTERDOWN…")
}

func TestALoginThatOnlyAReplicaCheckedIsJudgedByTheMaster(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: oneLoop})
	d.onAll("ACL SETUSER app on >old ~* +@all")
	early := d.connect()
	early.expect("AUTH app old", "OK")
	d.waitForSplitting(early, "GET k", "nil")
	d.direct(d.master, "ACL SETUSER app resetpass >new")
	d.setState(topology.MasterFenced)
	late := d.connect()
	late.expect("AUTH app old; SET k v", "OK")
	d.setState(topology.MasterUp)
	late.awaitClose()
	early.expect("GETEX k", "nil")
}

// fromElsewhere is a loopback connection that claims to come from another host.
type fromElsewhere struct{ net.Conn }

func (fromElsewhere) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1), Port: 1} }

// connectFromElsewhere uses sockets because a net.Pipe refuses a deadline once its other end has closed.
func (d *deployment) connectFromElsewhere() *conn {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(d.t, err)
	defer listener.Close()
	ours := dial(d.t, listener.Addr().String())
	theirs, err := listener.Accept()
	must(d.t, err)
	d.proxy.Admit(fromElsewhere{theirs})
	return newConn(d.t, ours)
}

func TestProtectedMode(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	for _, first := range []string{"SET k v", "AUTH default any", "HELLO 3"} {
		c := d.connectFromElsewhere()
		c.expect(first, "-DENIED…")
		c.awaitClose()
	}
	d.connect().expect("EXISTS k", "0")
	d.config.Proxy.ProtectedMode = false
	d.reload()
	d.connectFromElsewhere().expect("PING", "PONG")

	deploy(t, setup{redis: withPassword}).connectFromElsewhere().expect("PING; AUTH pw; PING", "-NOAUTH…; OK; PONG")
}

func TestAUserWhoMayNotSelectKeepsTheDatabaseChosenBefore(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	d.onAll("ACL SETUSER getter on >secret ~* +get +getex +ttl +type +strlen")
	c := d.connect()
	c.expect("SELECT 1; SET k one; AUTH getter secret; GETEX k; SET k no; SELECT 0", "OK; OK; OK; one; -NOPERM…; -NOPERM…")
	d.waitForSplitting(c, "GET k", "one")
}

// checkNamesUpToNUL judges a client's name as Redis 7.2 does.
func checkNamesUpToNUL(node, client net.Conn) {
	rewrite(node, client, func(args []string) []string {
		if len(args) == 3 && args[1] == "SETNAME" {
			args[2], _, _ = strings.Cut(args[2], "\x00")
		}
		return args
	})
}

func TestANameCannotForgeALineOrRenameALink(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	d.announceAt(imitate(t, d.master.Addr, checkNamesUpToNUL, passAll))
	c := d.connect()
	c.expect(`CLIENT SETNAME "mine\x00\nid=forged"; CLIENT GETNAME`, "OK; mine\x00\nid=forged")
	if list := c.do("CLIENT LIST"); !strings.Contains(list, " name=mine age=") || strings.Contains(list, "forged") {
		t.Errorf("the proxy's clients: %q", list)
	}
	if links := d.direct(d.master, "CLIENT LIST"); strings.Contains(links, "name=mine") {
		t.Errorf("a link has the client's name:\n%s", links)
	}
}

func TestAClientOutlastsAChangeOfItsPassword(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	d.onAll("ACL SETUSER app on >old ~* &* +@all")
	stays, unlucky := d.connect(), d.connect()
	stays.expect("AUTH app old; SET k v", "OK; OK")
	unlucky.expect("AUTH app old", "OK")
	d.onAll("ACL SETUSER app resetpass >new")
	// Nobody has shown the new password yet.
	unlucky.send("SUBSCRIBE c")
	unlucky.awaitClose()

	d.connect().expect("AUTH app old; AUTH app new", "-WRONGPASS…; OK")
	stays.expect("BLPOP none 0.01; SELECT 1; SET k w; ACL WHOAMI; GET k", "nil; OK; OK; app; w")
	d.connect().expect("AUTH app old", "-WRONGPASS…")

	// This is how an operator ends the sessions of a password that has leaked.
	d.direct(d.master, "CLIENT KILL USER app")
	stays.awaitClose()
}
