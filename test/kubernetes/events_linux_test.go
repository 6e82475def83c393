//go:build kubernetes

package kubernetes

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

var seed = flag.Uint64("seed", 0, "repeats the order in which pods start")

func (r *release) members() (names []string) {
	for i := range 3 {
		names = append(names, fmt.Sprintf("%s-node-%d", r.name, i), fmt.Sprintf("%s-voter-%d", r.name, i))
	}
	return names
}

func shuffled(t *testing.T, names []string) []string {
	if *seed == 0 {
		*seed = rand.Uint64()
	}
	names = slices.Clone(names)
	rand.New(rand.NewPCG(*seed, 0)).Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
	t.Logf("-seed %d: %v", *seed, names)
	return names
}

func TestFirstInstall(t *testing.T) {
	r := newRelease(t)
	cordon(t, true)
	r.begin("discovery.enabled=true")
	for _, name := range shuffled(t, r.members()) {
		r.place(name, "")
	}
	cordon(t, false)
	r.password = r.secret(r.name)
	r.awaitHealth(2)
	t.Log(r.helm("test", r.name, "--logs"))

	named, err := redis.NewSentinelClient(&redis.Options{Addr: r.ip(r.name) + ":26379"}).GetMasterAddrByName(t.Context(), "mymaster").Result()
	if want := []string{r.name + "." + r.namespace + ".svc", "6379"}; !slices.Equal(named, want) {
		t.Errorf("the discovery port names %v, %v; want %v", named, err, want)
	}
	traffic := r.startTraffic()
	r.upgrade("spread=preferred")
	if r.secret(r.name) != r.password {
		t.Error("an upgrade has changed the password")
	}
	traffic.expectNoHarm("first install")
}

func (r *release) expectAllReplaced(old []pod) {
	for _, p := range r.pods() {
		if slices.ContainsFunc(old, func(o pod) bool { return o.Metadata.UID == p.Metadata.UID }) {
			r.t.Errorf("%s has not been replaced", p.Metadata.Name)
		}
	}
}

func TestUpgradeAndDrain(t *testing.T) {
	for name, values := range map[string][]string{
		"redis":                       nil,
		"valkey-observers-write_acks": {"redis.flavor=valkey", "observers.enabled=true", "writeAcks=1"},
		"no-persistence-no-password":  {"redis.persistence.enabled=false", "voters.persistence.enabled=false", "auth.enabled=false", "auth.password="},
	} {
		t.Run(name, func(t *testing.T) {
			r := install(t, values...)
			if slices.Contains(values, "auth.enabled=false") {
				r.password = ""
			}
			traffic, old := r.startTraffic(), r.pods()
			r.upgrade("redis.config.maxmemory=100mb", "settings.master.max_lag=2s")
			r.awaitHealth(2)
			r.expectAllReplaced(old)
			traffic.expectNoHarm("upgrade")

			// A drain's evictions, of all pods at once. The cluster's one machine must take them back.
			traffic, old = r.startTraffic(), r.pods()
			left := slices.Clone(old)
			eventually(t, func() (err error) {
				left = slices.DeleteFunc(left, func(p pod) bool {
					eviction := object{"apiVersion": "policy/v1", "kind": "Eviction", "metadata": object{"name": p.Metadata.Name}}
					refusal := api(http.MethodPost, r.path("pods/"+p.Metadata.Name+"/eviction"), eviction, nil)
					err = errors.Join(err, refusal)
					return refusal == nil
				})
				return err
			})
			r.awaitHealth(2)
			r.expectAllReplaced(old)
			traffic.expectNoHarm("drain")
			r.helm("test", r.name)
		})
	}
}

func TestMasterIsForceDeleted(t *testing.T) {
	for _, acks := range []int{0, 1} {
		t.Run(fmt.Sprint("write_acks=", acks), func(t *testing.T) {
			r := install(t, fmt.Sprint("writeAcks=", acks))
			for _, event := range []string{"force-deleted", "force-deleted without its volume", "crashed", "crashed without its volume"} {
				master, traffic := r.awaitHealth(2), r.startTraffic()
				oldIP := r.pod(master).Status.PodIP
				if strings.HasSuffix(event, "volume") {
					r.loseVolume("data-" + master)
				}
				if strings.HasPrefix(event, "force-deleted") {
					r.forceDelete(master)
				} else {
					r.crash(master)
				}
				r.awaitHealth(2)
				if r.pod(master).Status.PodIP == oldIP {
					t.Errorf("%s has its old address", master)
				}
				traffic.expectShortPause("master "+event, acks > 0)
			}
		})
	}
}

// returnSwapped starts pending pods in the given order, each on the address that the next one had.
func (r *release) returnSwapped(order []string, old []pod) {
	for i, name := range order {
		next := order[(i+1)%len(order)]
		r.place(name, old[slices.IndexFunc(old, func(p pod) bool { return p.Metadata.Name == next })].Status.PodIP)
	}
	cordon(r.t, false)
}

func TestEveryPodIsDeleted(t *testing.T) {
	r := install(t)
	others := func(master string) []string {
		return slices.DeleteFunc(r.members(), func(name string) bool { return name == master })
	}
	expectNoLoss := func(traffic *traffic, event string) {
		if o := traffic.finish(event); o.lost > 0 {
			t.Errorf("%s: writes were lost", event)
		}
	}

	traffic, old := r.startTraffic(), r.pods()
	cordon(t, true)
	must(t, api(http.MethodDelete, r.path("pods"), nil, nil))
	r.returnSwapped(shuffled(t, r.members()), old)
	master := r.awaitHealth(2)
	expectNoLoss(traffic, "all deleted")

	// The replicas go first and return first, so only the last pod has the last writes.
	traffic, old = r.startTraffic(), r.pods()
	cordon(t, true)
	r.crash(slices.DeleteFunc(others(master), func(name string) bool { return strings.Contains(name, "voter") })...)
	traffic.awaitProgress()
	r.crash(r.name+"-voter-0", r.name+"-voter-1", r.name+"-voter-2", master)
	r.returnSwapped(append(shuffled(t, others(master)), master), old)
	if got := r.awaitHealth(2); got != master {
		t.Errorf("the master is %s, want %s", got, master)
	}
	expectNoLoss(traffic, "all crashed, and the master returns last")

	// The master returns first and empty, and the replica that is ahead returns last.
	traffic, old = r.startTraffic(), r.pods()
	replicas := slices.DeleteFunc(others(master), func(name string) bool { return strings.Contains(name, "voter") })
	cordon(t, true)
	r.crash(replicas[0])
	for range 25 {
		traffic.awaitProgress()
	}
	r.loseVolume("data-" + master)
	r.crash(master, replicas[1], r.name+"-voter-0", r.name+"-voter-1", r.name+"-voter-2")
	r.returnSwapped([]string{master, r.name + "-voter-2", replicas[0], r.name + "-voter-0", r.name + "-voter-1", replicas[1]}, old)
	if got := r.awaitHealth(2); got != replicas[1] {
		t.Errorf("the master is %s, want %s", got, replicas[1])
	}
	if o := traffic.finish("all crashed, and the master's volume is lost"); o.lost > len(traffic.ledgers) {
		t.Error("more was lost than each writer's last write")
	}
}

func TestScalingAndALostVoter(t *testing.T) {
	r := install(t, "writeAcks=1", "observers.enabled=true")
	traffic := r.startTraffic()
	r.upgrade("redis.replicas=4")
	r.awaitHealth(4)
	// The master is among those that go.
	r.switchover(r.name + "-node-4")
	r.upgrade("redis.replicas=2")
	r.awaitHealth(2)
	r.loseVolume("state-" + r.name + "-voter-1")
	r.crash(r.name + "-voter-1")
	master := r.awaitHealth(2)
	traffic.expectNoHarm("scaling, and a voter without its volume")

	// Neither returns, so the failover needs the new voter, and must not wait for a replica that is gone.
	traffic = r.startTraffic()
	cordon(t, true)
	r.crash(r.name+"-voter-0", master)
	for range 3 {
		traffic.awaitProgress()
	}
	traffic.expectShortPause("a failover afterwards", true)
}

func (r *release) switchover(to string) {
	run(r.t, "kubectl", "--namespace", r.namespace, "exec", r.name+"-voter-0", "--",
		"sentinel-proxy", "switchover", "--config", "/etc/sentinel-proxy/proxy.toml", "--to", r.host(to)+":6379")
}

func bundle(t *testing.T, files ...string) (text string) {
	for _, file := range files {
		content, err := os.ReadFile(file)
		must(t, err)
		text += string(content)
	}
	return text
}

func (r *release) awaitOnEveryPod(check func(addr string) error) {
	r.t.Helper()
	for _, p := range r.pods() {
		port := map[string]string{"node": ":6379", "voter": ":6400"}[p.Metadata.Labels["app.kubernetes.io/component"]]
		eventually(r.t, func() error { return check(p.Status.PodIP + port) })
	}
}

// trust makes the test's clients use TLS.
func (r *release) trust(authorities ...string) {
	text := bundle(r.t, authorities...)
	r.caFile = write(r.t, r.t.TempDir()+"/ca.crt", text)
	r.tls = &tls.Config{RootCAs: x509.NewCertPool(), ServerName: r.name + "." + r.namespace + ".svc"}
	r.tls.RootCAs.AppendCertsFromPEM([]byte(text))
}

// setCertificate fills the Secret, and returns once every pod presents the certificate.
func (r *release) setCertificate(name string, issuer *redistest.Authority, trusted ...string) {
	c := issuer.Issue(r.t, name, r.tls.ServerName)
	secret := object{"metadata": object{"name": "certificate"}, "stringData": object{
		"tls.crt": bundle(r.t, c.CertFile), "tls.key": bundle(r.t, c.KeyFile), "ca.crt": bundle(r.t, trusted...),
	}}
	err := api(http.MethodPatch, r.path("secrets/certificate"), secret, nil)
	if isNotFound(err) {
		err = api(http.MethodPost, r.path("secrets"), secret, nil)
	}
	must(r.t, err)
	r.awaitOnEveryPod(func(addr string) error {
		conn, err := tls.Dial("tcp", addr, r.tls)
		if err != nil {
			return err
		}
		defer conn.Close()
		if conn.ConnectionState().PeerCertificates[0].Subject.CommonName != name {
			return errors.New(addr + " has the old certificate")
		}
		return nil
	})
}

func TestRotation(t *testing.T) {
	r, oldAuthority, newAuthority := newRelease(t), redistest.NewAuthority(t), redistest.NewAuthority(t)
	both := []string{oldAuthority.CAFile, newAuthority.CAFile}
	r.trust(both...)
	r.setCertificate("first", oldAuthority, oldAuthority.CAFile)
	r.begin("tls.existingSecret=certificate", "auth.password="+firstPassword)
	r.awaitHealth(2)
	r.helm("test", r.name)
	login := func(addr, password string) error {
		client := redis.NewClient(&redis.Options{Addr: addr, Password: password, TLSConfig: r.tls})
		defer client.Close()
		return client.Ping(t.Context()).Err()
	}

	traffic, old := r.startTraffic(), r.pods()
	r.setCertificate("second", oldAuthority, both...)
	r.setCertificate("third", newAuthority, both...)
	r.setCertificate("fourth", newAuthority, newAuthority.CAFile)
	r.upgrade("auth.secondPassword=next-password")
	r.awaitOnEveryPod(func(addr string) error { return login(addr, "next-password") })
	r.password = "next-password"
	moved := r.startTraffic()
	traffic.expectNoHarm("new certificates, a new authority and a second password")

	r.upgrade("auth.password=next-password", "auth.secondPassword=")
	r.awaitOnEveryPod(func(addr string) error {
		if err := login(addr, firstPassword); !redis.HasErrorPrefix(err, "WRONGPASS") {
			return fmt.Errorf("%s does not refuse the old password: %w", addr, err)
		}
		return nil
	})
	if !slices.EqualFunc(old, r.pods(), func(a, b pod) bool { return a.Metadata.UID == b.Metadata.UID }) {
		t.Error("a pod was restarted")
	}
	must(t, api(http.MethodDelete, r.path("pods/"+r.awaitHealth(2)), nil, nil))
	r.awaitHealth(2)
	moved.expectNoHarm("the end of the old password, and a switchover")
}

func TestInternalPasswordChangeKeepsTheData(t *testing.T) {
	r := install(t)
	traffic, old := r.startTraffic(), r.secret(r.name+"-internal")
	must(t, api(http.MethodDelete, r.path("secrets/"+r.name+"-internal"), nil, nil))
	r.helm("upgrade", r.name, chart, "--reuse-values")
	must(t, api(http.MethodDelete, r.path("pods"), nil, nil))
	r.awaitHealth(2)
	if o := traffic.finish("a new internal password"); o.lost > 0 || r.secret(r.name+"-internal") == old {
		t.Error("writes were lost, or the password is the old one")
	}
}

// TestPlainManifests also has the values that the other tests leave out: a Valkey cache under TLS.
func TestPlainManifests(t *testing.T) {
	r, authority := newRelease(t), redistest.NewAuthority(t)
	r.password = `a "quoted" $(password) \ é`
	r.trust(authority.CAFile)
	r.setCertificate("only", authority, authority.CAFile)
	for name, data := range map[string]object{"own": {"key": r.password}, "inner": {"password": r.password + " #2\n"}} {
		must(t, api(http.MethodPost, r.path("secrets"), object{"metadata": object{"name": name}, "stringData": data}, nil))
	}
	addVolumes(t, 3)
	manifests := r.helm("template", r.name, chart, "--skip-tests", "--set", "image="+proxyImage+
		",auth.existingSecret=own,auth.existingSecretKey=key,auth.internalSecret=inner,tls.existingSecret=certificate"+
		",redis.flavor=valkey,redis.persistence.enabled=false,writeAcks=1,settings.master.cache=1MiB")
	run(t, "kubectl", "apply", "--filename", write(t, t.TempDir()+"/all.yaml", manifests))
	master, traffic := r.awaitHealth(2), r.startTraffic()
	r.crash(master)
	r.awaitHealth(2)
	traffic.expectShortPause("the cache's master crashed", true)

	// The voters remember data that is gone for good, and must not wait for it.
	r.crash(r.name+"-node-0", r.name+"-node-1", r.name+"-node-2")
	crashedAt := time.Now()
	r.awaitHealth(2)
	r.startTraffic().expectNoHarm("the emptied cache")
	t.Logf("it served again within %v", time.Since(crashedAt).Round(time.Second))
}

func TestTwoReleasesNeverMix(t *testing.T) {
	// They share the namespace, the master's name and the applications' password.
	a := install(t)
	b := &release{t: t, namespace: a.namespace, name: "baskets", password: a.password}
	b.begin("auth.password=" + firstPassword)
	b.awaitHealth(2)
	ipOf := func(r *release, name string) string { return r.pod(name).Status.PodIP }
	for _, component := range []string{"node", "voter"} {
		masterA, masterB := a.awaitHealth(2), b.awaitHealth(2)
		if component == "voter" {
			masterA, masterB = a.name+"-voter-0", b.name+"-voter-0"
		}
		trafficA, trafficB := a.startTraffic(), b.startTraffic()
		ipA, ipB := ipOf(a, masterA), ipOf(b, masterB)
		cordon(t, true)
		a.crash(masterA)
		b.crash(masterB)
		a.place(masterA, ipB)
		b.place(masterB, ipA)
		cordon(t, false)
		a.awaitHealth(2)
		b.awaitHealth(2)
		for _, tr := range []*traffic{trafficA, trafficB} {
			// A library that loses its proxy may send a write again.
			if o := tr.finish(tr.name + ", with swapped " + component + "s"); o.lost > len(tr.ledgers) || o.longestPause > 30*time.Second {
				t.Errorf("too much harm: %q", o.errors)
			}
		}
	}
	for _, r := range []*release{a, b} {
		r.awaitOnEveryPod(func(addr string) error {
			keys, err := r.client(addr).Keys(t.Context(), "*").Result()
			if len(keys) != 8 || slices.ContainsFunc(keys, func(key string) bool { return !strings.HasPrefix(key, r.name+":") }) {
				t.Errorf("%s of %s has %v", addr, r.name, keys)
			}
			return err
		})
	}
}
