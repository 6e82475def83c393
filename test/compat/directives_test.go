package compat

import (
	"bytes"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
)

// hiddenDirectives are left out of CONFIG GET *, but shown when they are asked for by name.
var hiddenDirectives = strings.Fields(`aof-disable-auto-gc cluster-message-gossip-perc cluster-ping-interval
	cluster-slot-migration-max-archived-tasks cluster-slot-migration-sync-buffer-drain-timeout debug-context
	enable-debug-assert io-threads-always-active key-load-delay lazyexpire-nested-arbitrary-keys
	loading-process-events-interval-bytes lua-enable-deprecated-api lua-enable-insecure-api
	min-io-threads-avoid-copy-reply min-string-size-avoid-copy-reply prefetch-batch-max-size rdb-key-save-delay
	repl-rdb-channel use-exit-on-panic watchdog-period`)

// A Sentinel has no CONFIG command, but reads its file with the same table as a server.
func TestEveryDirectiveOfTheServerLoads(t *testing.T) {
	t.Parallel()
	server := redistest.Server(t)
	count := 0
	for _, pattern := range append([]string{"*"}, hiddenDirectives...) {
		settings, err := server.Client.ConfigGet(t.Context(), pattern).Result()
		must(t, err)
		for name, value := range settings {
			count++
			// A dot marks the setting of a module, which a Sentinel knows only after `loadmodule`.
			if _, err := sentinelconf.Parse("f", sentinelconf.Join(name, value)); err != nil && !strings.Contains(name, ".") {
				t.Error(err)
			}
		}
	}
	if count < 150 {
		t.Errorf("the server showed only %d settings", count)
	}
}

// startTLS runs the program with only a TLS port, which presents the certificate and trusts its authority.
func (p program) startTLS(t *testing.T, own redistest.Certificate, lines ...string) *sentinel {
	t.Helper()
	addr := redistest.FreeAddr(t)
	host, port := localredis.HostPort(addr)
	lines = append(lines, "bind "+host, "port 0", "tls-port "+port,
		"tls-cert-file "+own.CertFile, "tls-key-file "+own.KeyFile, "tls-ca-cert-file "+own.CAFile)
	return p.startOn(t, addr, writeFile(t, "sentinel.conf", strings.Join(lines, "\n"), 0o600))
}

// present makes later connections to the Sentinel use these settings.
func (s *sentinel) present(settings *config.ClientTLS) {
	s.t.Helper()
	client, err := tlsconf.NewClient(settings)
	must(s.t, err)
	s.tls = client.Config(s.Addr)
}

// A stock Sentinel that has the directive must pass the same test.
func TestCertificateNamesTheUser(t *testing.T) {
	t.Parallel()
	release, authority := redistest.Version(t), redistest.NewAuthority(t)
	const uri = "spiffe://test/ann"
	for field, c := range map[string]struct {
		stockHasIt bool
		user       string
	}{
		"CN":  {release.AtLeast(8, 8) || release.ValkeyAtLeast(9, 1), "ann"},
		"URI": {release.ValkeyAtLeast(9, 1), uri},
		"off": {release.AtLeast(8, 8) || release.ValkeyAtLeast(9, 1), ""},
	} {
		programs := []program{ours}
		if c.stockHasIt {
			programs = append(programs, stock)
		}
		for _, p := range programs {
			t.Run(field+" "+string(p), func(t *testing.T) {
				t.Parallel()
				s := p.startTLS(t, authority.Issue(t), "tls-auth-clients-user "+field, "tls-auth-clients optional", "requirepass pw",
					"user ann on +acl|whoami", "user "+uri+" on +acl|whoami", "user bob off +@all", "user spiffe://test/bob off +@all")
				s.present(authority.Issue(t, "ann", "spiffe://test/bob", uri).Client())
				if c.user == "" {
					s.expect("-NOAUTH", "ACL WHOAMI")
					return
				}
				s.expect("$"+strconv.Itoa(len(c.user))+"\r\n"+c.user, "ACL WHOAMI")
				s.expect("-NOPERM", "SENTINEL MASTERS")
				for _, other := range []*config.ClientTLS{
					authority.Issue(t, "nobody", "spiffe://test/nobody").Client(),
					authority.Issue(t, "bob", "spiffe://test/bob").Client(),
					{CAFile: authority.CAFile},
				} {
					s.present(other)
					s.expect("-NOAUTH", "ACL WHOAMI")
					s.expect("$7\r\ndefault", "AUTH pw", "ACL WHOAMI")
				}
				if log := s.do("AUTH pw", "ACL LOG"); field == "CN" && countWith(log, "reason", "tls-cert") == 0 {
					t.Errorf("ACL LOG has %s", render(log))
				}
			})
		}
	}
}

func TestCertificatesAreReloadedAtAnInterval(t *testing.T) {
	t.Parallel()
	old, renewed := redistest.NewAuthority(t).Issue(t), redistest.NewAuthority(t).Issue(t)
	master := redistest.ReplicatedWith(t, 0, localredis.Options{TLS: renewed.Client()}).Master
	s := ours.startTLS(t, old, "tls-auto-reload-interval 1", "tls-replication yes", monitor("m", master, 1))
	s.present(old.Client())
	replace := func(path, with string) { must(t, os.WriteFile(path, []byte(readFile(t, with)), 0o600)) }

	replace(old.KeyFile, renewed.KeyFile)
	redistest.WaitFor(t, "a warning of the key that does not fit", func() bool {
		s.expect("+PONG", "PING")
		return strings.Contains(s.Log(), "cannot reload the TLS files")
	})

	replace(old.CertFile, renewed.CertFile)
	replace(old.CAFile, renewed.CAFile)
	s.present(renewed.Client())
	s.awaitListening()
	// The master trusts only the renewed authority, so this shows that outgoing links follow too.
	s.awaitView(0, 0)
}

// otherGroup returns a group that this process may give its files to. If it has the choice, that is
// not the group which they get anyway.
func otherGroup(t *testing.T) *user.Group {
	t.Helper()
	ids, err := os.Getgroups()
	must(t, err)
	if os.Geteuid() == 0 {
		ids = append(ids, 1)
	}
	ids = slices.DeleteFunc(ids, func(id int) bool { return id == os.Getegid() })
	for _, id := range append(ids, os.Getegid()) {
		if group, err := user.LookupGroupId(strconv.Itoa(id)); err == nil {
			return group
		}
	}
	t.Fatal("no group of this process has a name")
	return nil
}

func TestUnixSocketGroup(t *testing.T) {
	t.Parallel()
	path, group := filepath.Join(redistest.SocketDir(t), "s"), otherGroup(t)
	ours.start(t, "unixsocket "+path, sentinelconf.Join("unixsocketgroup", group.Name), "mptcp yes").expect("+PONG", "PING")
	var stat syscall.Stat_t
	must(t, syscall.Stat(path, &stat))
	if got := strconv.Itoa(int(stat.Gid)); got != group.Gid {
		t.Errorf("the socket has group %s, want %s", got, group.Gid)
	}
}

func TestCheckFindsWhatStopsTheStart(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	for lines, want := range map[string]string{
		"dir " + dir + "/absent":                             "absent",
		"aclfile " + dir + "/absent.acl":                     "absent.acl",
		"user ann on +nope":                                  `user "ann"`,
		"rename-command get x":                               `no command "get"`,
		"unixsocket " + dir + "/absent/s":                    "absent/s",
		"unixsocket " + dir + "/s\nunixsocketgroup no-such-": "no-such-",
	} {
		host, port := localredis.HostPort(redistest.FreeAddr(t))
		file := writeFile(t, "sentinel.conf", "bind "+host+"\nport "+port+"\n"+lines, 0o600)
		for _, args := range [][]string{{"check", "--offline", file}, {file}} {
			output, err := exec.CommandContext(patience(t), redistest.Binary(t), args...).CombinedOutput()
			if err == nil || !bytes.Contains(output, []byte(want)) {
				t.Errorf("%q with %q: got %v and %s", args, lines, err, output)
			}
		}
	}
}
