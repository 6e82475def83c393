//go:build kubernetes

package kubernetes

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
)

const firstPassword = "first-password"

// release is an installation of the chart, in a namespace that enforces the restricted policy.
type release struct {
	t               *testing.T
	namespace, name string
	password        string
	// caFile is empty without TLS.
	caFile string
	tls    *tls.Config
}

type pod struct {
	Metadata struct {
		Name, UID, DeletionTimestamp string
		Labels                       map[string]string
	}
	Status struct {
		PodIP      string
		Conditions []struct{ Type, Status string }
	}
}

func (p pod) ready() bool {
	return p.Metadata.DeletionTimestamp == "" && slices.Contains(p.Status.Conditions, struct{ Type, Status string }{"Ready", "True"})
}

var namespaces int

func newRelease(t *testing.T) *release {
	needCluster(t)
	namespaces++
	r := &release{t: t, namespace: fmt.Sprintf("test-%d", namespaces), name: "orders", password: firstPassword}
	must(t, api(http.MethodPost, "/api/v1/namespaces", object{"metadata": object{
		"name": r.namespace, "labels": object{"pod-security.kubernetes.io/enforce": "restricted"},
	}}, nil))
	logs := r.keepLogs()
	t.Cleanup(func() {
		defer logs()
		if t.Failed() {
			text, _ := try("kubectl", "--namespace", r.namespace, "get", "pods,pvc,events", "--output=wide")
			write(t, filepath.Join(output, t.Name(), "objects.txt"), text)
		}
		cordon(t, false)
		for _, kind := range []string{"statefulsets", "deployments", "replicasets"} {
			must(t, api(http.MethodDelete, "/apis/apps/v1/namespaces/"+r.namespace+"/"+kind, nil, nil))
		}
		must(t, api(http.MethodDelete, r.path("pods?gracePeriodSeconds=1"), nil, nil))
		must(t, api(http.MethodDelete, "/api/v1/namespaces/"+r.namespace, nil, nil))
	})
	return r
}

// keepLogs opens each container's log before the kubelet removes it. What it returns saves them.
func (r *release) keepLogs() (save func()) {
	files, done := map[string]*os.File{}, make(chan struct{})
	go func() {
		defer close(done)
		for ; r.t.Context().Err() == nil; time.Sleep(500 * time.Millisecond) {
			paths, _ := filepath.Glob("/var/log/pods/" + r.namespace + "_*/*/*.log")
			for _, path := range paths {
				if files[path] == nil {
					files[path], _ = os.Open(path)
				}
			}
		}
	}()
	return func() {
		<-done
		var lines []string
		for path, file := range files {
			var text strings.Builder
			_, _ = file.WriteTo(&text)
			_ = file.Close()
			for line := range strings.Lines(text.String()) {
				at, rest, _ := strings.Cut(line, " ")
				lines = append(lines, fmt.Sprintf("%-30s %s %s", at, strings.Split(path, "_")[1], rest))
			}
		}
		slices.Sort(lines)
		write(r.t, filepath.Join(output, r.t.Name(), "pods.log"), strings.Join(lines, ""))
	}
}

func (r *release) path(rest string) string { return "/api/v1/namespaces/" + r.namespace + "/" + rest }

func (r *release) helm(args ...string) string {
	r.t.Helper()
	return run(r.t, "helm", append(args, "--namespace", r.namespace)...)
}

// begin installs the chart and does not wait. Small requests let several releases fit the machine.
func (r *release) begin(values ...string) {
	addVolumes(r.t, 8)
	values = append([]string{
		"image=" + proxyImage, "redis.resources.requests.cpu=10m", "voters.resources.requests.cpu=10m", "observers.resources.requests.cpu=10m",
	}, values...)
	r.helm("install", r.name, chart, "--set", strings.Join(values, ","))
}

func install(t *testing.T, values ...string) *release {
	r := newRelease(t)
	r.begin(append([]string{"auth.password=" + firstPassword}, values...)...)
	r.awaitHealth(2)
	return r
}

func (r *release) upgrade(values ...string) {
	r.t.Helper()
	r.helm("upgrade", r.name, chart, "--reuse-values", "--wait", "--timeout", "10m", "--set", strings.Join(values, ","))
}

func (r *release) pods() []pod {
	var list struct{ Items []pod }
	must(r.t, api(http.MethodGet, r.path("pods?labelSelector=app.kubernetes.io/instance="+r.name), nil, &list))
	return list.Items
}

func (r *release) pod(name string) (p pod) {
	r.t.Helper()
	must(r.t, api(http.MethodGet, r.path("pods/"+name), nil, &p))
	return p
}

func (r *release) secret(name string) string {
	var secret struct{ Data map[string][]byte }
	must(r.t, api(http.MethodGet, r.path("secrets/"+name), nil, &secret))
	return string(secret.Data["password"])
}

func (r *release) host(service string) string {
	return service + "." + r.namespace + ".svc.cluster.local"
}

func (r *release) ip(service string) string {
	ip, err := serviceIP(r.host(service) + ".")
	must(r.t, err)
	return ip.String()
}

// client has go-redis's defaults.
func (r *release) client(addr string) *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: addr, Password: r.password, TLSConfig: r.tls})
	r.t.Cleanup(func() { _ = client.Close() })
	return client
}

// awaitHealth returns the master's pod once all pods are ready, and every proxy knows of exactly the three
// voters and these replicas. One server must then be a master.
func (r *release) awaitHealth(replicas int) (master string) {
	r.t.Helper()
	eventually(r.t, func() error {
		var masters, named []string
		counts := map[string]int{}
		for _, p := range r.pods() {
			name, component := p.Metadata.Name, p.Metadata.Labels["app.kubernetes.io/component"]
			counts[component]++
			if !p.ready() {
				return errors.New(name + " is not ready")
			}
			if component != "node" {
				addr, err := r.viewOf(p, replicas)
				if err != nil {
					return fmt.Errorf("%s: %w", name, err)
				}
				named = append(named, addr)
			} else if strings.Contains(r.client(p.Status.PodIP+":6379").Info(r.t.Context(), "replication").Val(), "role:master") {
				masters = append(masters, name)
			}
		}
		if counts["voter"] != 3 || counts["node"] != replicas+1 || len(masters) != 1 ||
			!slices.Equal(slices.Compact(named), []string{r.host(masters[0]) + ":6379"}) {
			return fmt.Errorf("pods: %v; masters: %v; the proxies name %v", counts, masters, named)
		}
		master = masters[0]
		return nil
	})
	return master
}

func (r *release) viewOf(p pod, replicas int) (master string, err error) {
	report, err := status.Fetch(r.t.Context(), p.Status.PodIP+":9640")
	if err != nil {
		return "", err
	}
	m := report.Masters[0]
	unfit := func(n status.Node) bool {
		return n.Down || n.NotPromotable != "" || !strings.HasPrefix(n.Address, r.name+"-node-")
	}
	if m.State != "up" || m.FailingOver || m.Quorum.Voters != 3 || m.Quorum.Usable != 3 || len(m.Nodes) != replicas+1 || slices.ContainsFunc(m.Nodes, unfit) {
		return "", fmt.Errorf("%+v", m)
	}
	return m.Nodes[0].Address, nil
}

// processes returns those of a pod. /proc shows only the cluster's own.
func (r *release) processes(name string) (pids []int) {
	uid := r.pod(name).Metadata.UID
	paths, _ := filepath.Glob("/proc/[0-9]*/mountinfo")
	for _, path := range paths {
		if mounts, _ := os.ReadFile(path); strings.Contains(string(mounts), uid+"/etc-hosts /etc/hosts") {
			pid, _ := strconv.Atoi(strings.Split(path, "/")[2])
			pids = append(pids, pid)
		}
	}
	if len(pids) == 0 {
		r.t.Fatal(name + " has no process")
	}
	return pids
}

// forceDelete is `kubectl delete --force`, after which the kubelet still sends SIGTERM.
func (r *release) forceDelete(names ...string) {
	for _, name := range names {
		must(r.t, api(http.MethodDelete, r.path("pods/"+name+"?gracePeriodSeconds=0"), nil, nil))
	}
}

// crash stops the pods in one moment, with no chance to hand over or save, and then force-deletes them.
func (r *release) crash(names ...string) {
	var pids []int
	for _, name := range names {
		pids = append(pids, r.processes(name)...)
	}
	for _, signal := range []syscall.Signal{syscall.SIGSTOP, syscall.SIGKILL} {
		for _, pid := range pids {
			_ = syscall.Kill(pid, signal)
		}
	}
	r.forceDelete(names...)
}

// cordon keeps new pods pending, so that place decides their order.
func cordon(t testing.TB, on bool) {
	must(t, api(http.MethodPatch, "/api/v1/nodes/"+machine, object{"spec": object{"unschedulable": on}}, nil))
}

// place starts a pending pod, on the given IP address if there is one.
func (r *release) place(name, ip string) {
	r.t.Helper()
	const leases = "/var/lib/cni/networks/pods/"
	if ip != "" {
		awaitFree(r.t, ip)
		write(r.t, leases+"last_reserved_ip.0", netip.MustParseAddr(ip).Prev().String())
	}
	eventually(r.t, func() error {
		return api(http.MethodPost, r.path("pods/"+name+"/binding"), object{"metadata": object{"name": name}, "target": object{"name": machine}}, nil)
	})
	eventually(r.t, func() error {
		if r.pod(name).Status.PodIP == "" {
			return errors.New(name + " has no address")
		}
		return nil
	})
	if got := r.pod(name).Status.PodIP; ip != "" && got != ip {
		r.t.Fatalf("%s has %s, want %s", name, got, ip)
	}
}

// awaitFree returns once the pod that had an address is gone from the machine.
func awaitFree(t testing.TB, ip string) {
	eventually(t, func() error {
		if _, err := os.Stat("/var/lib/cni/networks/pods/" + ip); err == nil {
			return errors.New(ip + " is still in use")
		}
		return nil
	})
}

// loseVolume deletes a claim. It goes with its pod, and the next pod gets an empty volume.
func (r *release) loseVolume(claim string) {
	addVolumes(r.t, 1)
	must(r.t, api(http.MethodDelete, r.path("persistentvolumeclaims/"+claim), nil, nil))
	must(r.t, api(http.MethodPatch, r.path("persistentvolumeclaims/"+claim), object{"metadata": object{"finalizers": nil}}, nil))
}
