//go:build kubernetes

package kubernetes

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
)

// addService leads to the pod of the same name.
func (r *release) addService(name string, ports ...int) {
	var listed []object
	for _, port := range ports {
		listed = append(listed, object{"name": fmt.Sprint("port-", port), "port": port})
	}
	must(r.t, api(http.MethodPost, r.path("services"), object{
		"metadata": object{"name": name}, "spec": object{"selector": object{"name": name}, "ports": listed, "publishNotReadyAddresses": true},
	}, nil))
}

// startPod lifts the namespace's policy, which only the chart's pods meet.
func (r *release) startPod(name string, spec object) {
	must(r.t, api(http.MethodPatch, "/api/v1/namespaces/"+r.namespace, object{"metadata": object{"labels": object{"pod-security.kubernetes.io/enforce": nil}}}, nil))
	spec["enableServiceLinks"] = false
	// The namespace's service account takes a moment.
	eventually(r.t, func() error {
		return api(http.MethodPost, r.path("pods"), object{"metadata": object{"name": name, "labels": object{"name": name}}, "spec": spec}, nil)
	})
}

func stockContainer(name, script string) object {
	return object{"name": name, "image": "docker.io/library/redis:8", "command": []string{"sh", "-c", script}}
}

func (r *release) stockServer(host, master string) object {
	script := fmt.Sprintf("exec redis-server --requirepass %[1]s --masterauth %[1]s --replica-announce-ip %s", r.password, host)
	if host != master {
		script += " --replicaof " + master + " 6379"
	}
	return stockContainer("redis", script)
}

func TestExternalRedis(t *testing.T) {
	r, servers := newRelease(t), []string{"external-0", "external-1", "external-2"}
	for _, name := range servers {
		r.addService(name, 6379)
		r.startPod(name, object{"containers": []object{r.stockServer(r.host(name), r.host(servers[0]))}, "restartPolicy": "Never"})
	}
	r.begin("redis.enabled=false", "auth.password="+r.password, "external.address="+r.host(servers[1])+":6379")
	eventually(t, func() error {
		_, err := try("helm", "test", r.name, "--namespace", r.namespace)
		return err
	})
	traffic := r.startTraffic()
	r.crash(servers[0])
	for range 3 {
		traffic.awaitProgress()
	}
	traffic.expectShortPause("the external master crashed", false)
}

// oldChart is how another chart sets up its Sentinels.
type oldChart struct{ announcesIPs, sentinelsHavePassword bool }

// startStock starts pods that each have a server and a stock Sentinel, and returns once those know each other.
func (r *release) startStock(names []string, style oldChart) {
	announced, login := r.host, ""
	if style.announcesIPs {
		announced = r.ip
	}
	if style.sentinelsHavePassword {
		login = r.password
	}
	for _, name := range names {
		r.addService(name, 6379, 26379)
		sentinel := fmt.Sprintf(`echo "requirepass '%s'
sentinel resolve-hostnames yes
sentinel announce-hostnames yes
sentinel announce-ip %s
sentinel monitor mymaster %s 6379 2
sentinel auth-pass mymaster %s" > /sentinel.conf; exec redis-server /sentinel.conf --sentinel`, login, announced(name), announced(names[0]), r.password)
		r.startPod(name, object{"containers": []object{r.stockServer(announced(name), announced(names[0])), stockContainer("sentinel", sentinel)}})
	}
	for _, name := range names {
		client := redis.NewSentinelClient(&redis.Options{Addr: r.ip(name) + ":26379", Password: login})
		eventually(r.t, func() error {
			if master, err := client.Master(r.t.Context(), "mymaster").Result(); master["num-slaves"] != "2" || master["num-other-sentinels"] != "2" {
				return fmt.Errorf("%s: %v, %w", name, master, err)
			}
			return nil
		})
		must(r.t, client.Close())
	}
}

func (r *release) redisCLI(pod, container string, args ...string) string {
	return run(r.t, "kubectl", append([]string{"--namespace", r.namespace, "exec", pod, "-c", container, "--", "redis-cli"}, args...)...)
}

func TestMigration(t *testing.T) {
	t.Run("bitnami", func(t *testing.T) { migrate(t, oldChart{sentinelsHavePassword: true}) })
	t.Run("redis-ha", func(t *testing.T) { migrate(t, oldChart{announcesIPs: true}) })
}

// migrate takes the steps of docs/kubernetes-migrating.md.
func migrate(t *testing.T, style oldChart) {
	r, old, ctx := newRelease(t), []string{"old-0", "old-1", "old-2"}, t.Context()
	r.startStock(old, style)
	var sentinels, oldIPs []string
	for _, name := range old {
		sentinels, oldIPs = append(sentinels, r.host(name)+":26379"), append(oldIPs, r.ip(name))
	}
	must(t, r.client(oldIPs[0]+":6379").Set(ctx, "old", "kept", 0).Err())
	must(t, api(http.MethodPost, r.path("secrets"), object{"metadata": object{"name": "old"}, "stringData": object{"password": r.password}}, nil))

	values := []string{"auth.existingSecret=old", "redis.enabled=false", "observers.enabled=true", "external.sentinels={" + strings.Join(sentinels, ",") + "}"}
	if style.sentinelsHavePassword {
		values = append(values, "external.sentinelSecret=old")
	}
	r.begin(values...)
	traffic := r.startTraffic()
	r.helm("test", r.name, "--logs")

	internal := r.secret(r.name + "-internal")
	for _, name := range old {
		r.redisCLI(name, "redis", "-e", "-a", r.password, "acl", "setuser", "sentinel-proxy", "on", ">"+internal, "~*", "&*", "+@all")
		r.redisCLI(name, "sentinel", "-e", "-a", r.password, "-p", "26379", "sentinel", "remove", "mymaster")
	}
	r.helm("upgrade", r.name, chart, "--wait", "--reuse-values", "--set-json", "external.sentinels=[]",
		"--set", "redis.enabled=true,external.sentinelSecret=,external.address="+r.host(old[0])+":6379")
	r.switchover(r.name + "-node-0")

	for _, name := range old {
		must(t, api(http.MethodDelete, r.path("services/"+name), nil, nil))
		must(t, api(http.MethodDelete, r.path("pods/"+name), nil, nil))
	}
	r.upgrade("external.address=")
	if style.announcesIPs {
		// The old master is known by the name in external.address, so its IP address is refused.
		for voter := range 3 {
			for _, ip := range oldIPs {
				r.redisCLI(r.name+"-node-0", "redis", "--no-auth-warning", "-a", internal, "-h", fmt.Sprint(r.name, "-voter-", voter), "-p", "26400",
					"sentinel", "forget", "mymaster", "replica", ip, "6379")
			}
		}
	}
	r.awaitHealth(2)
	r.helm("test", r.name, "--logs")
	traffic.expectNoHarm("migration")
	if got, err := r.client(r.ip(r.name)+":6379").Get(ctx, "old").Result(); got != "kept" {
		t.Errorf("the old key has %q, %v", got, err)
	}
}
