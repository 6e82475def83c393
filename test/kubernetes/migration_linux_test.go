//go:build kubernetes

package kubernetes

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
)

// startPod starts a pod behind a Service of the same name, in a namespace that has no policy.
func (r *release) startPod(name string, spec object, ports ...int) {
	var listed []object
	for _, port := range ports {
		listed = append(listed, object{"name": fmt.Sprint("port-", port), "port": port})
	}
	labels := object{"name": name}
	must(r.t, api(http.MethodPatch, "/api/v1/namespaces/"+r.namespace, object{"metadata": object{"labels": object{"pod-security.kubernetes.io/enforce": nil}}}, nil))
	must(r.t, api(http.MethodPost, r.path("services"), object{
		"metadata": object{"name": name}, "spec": object{"selector": labels, "ports": listed, "publishNotReadyAddresses": true},
	}, nil))
	spec["enableServiceLinks"] = false
	// The namespace's service account takes a moment.
	eventually(r.t, func() error {
		return api(http.MethodPost, r.path("pods"), object{"metadata": object{"name": name, "labels": labels}, "spec": spec}, nil)
	})
}

func stockContainer(name, script string) object {
	return object{"name": name, "image": "docker.io/library/redis:8", "command": []string{"sh", "-c", script}}
}

func (r *release) stockServer(name, master string) object {
	script := fmt.Sprintf("exec redis-server --requirepass %[1]s --masterauth %[1]s --replica-announce-ip %s", r.password, r.host(name))
	if name != master {
		script += " --replicaof " + r.host(master) + " 6379"
	}
	return stockContainer("redis", script)
}

// startStock starts three pods that each have a server and a stock Sentinel, as other charts do.
func (r *release) startStock(names []string) {
	for _, name := range names {
		sentinel := fmt.Sprintf(`echo "requirepass %[1]s
sentinel resolve-hostnames yes
sentinel announce-hostnames yes
sentinel announce-ip %s
sentinel monitor mymaster %s 6379 2
sentinel auth-pass mymaster %[1]s" > /sentinel.conf; exec redis-server /sentinel.conf --sentinel`, r.password, r.host(name), r.host(names[0]))
		r.startPod(name, object{"containers": []object{r.stockServer(name, names[0]), stockContainer("sentinel", sentinel)}}, 6379, 26379)
	}
}

func TestExternalRedis(t *testing.T) {
	r, servers := newRelease(t), []string{"external-0", "external-1", "external-2"}
	for _, name := range servers {
		r.startPod(name, object{"containers": []object{r.stockServer(name, servers[0])}, "restartPolicy": "Never"}, 6379)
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

// TestMigration takes the steps of docs/kubernetes-migrating.md.
func TestMigration(t *testing.T) {
	r, old, ctx := newRelease(t), []string{"old-0", "old-1", "old-2"}, t.Context()
	r.startStock(old)
	var sentinels []string
	stock := func(name string) *redis.SentinelClient {
		client := redis.NewSentinelClient(&redis.Options{Addr: r.ip(name) + ":26379", Password: r.password})
		t.Cleanup(func() { _ = client.Close() })
		return client
	}
	for _, name := range old {
		sentinels = append(sentinels, r.host(name)+":26379")
		eventually(t, func() error {
			if master, err := stock(name).Master(ctx, "mymaster").Result(); master["num-slaves"] != "2" || master["num-other-sentinels"] != "2" {
				return fmt.Errorf("%s: %v, %w", name, master, err)
			}
			return nil
		})
	}
	must(t, r.client(r.ip(old[0])+":6379").Set(ctx, "old", "kept", 0).Err())
	must(t, api(http.MethodPost, r.path("secrets"), object{"metadata": object{"name": "old"}, "stringData": object{"password": r.password}}, nil))

	r.begin("auth.existingSecret=old", "external.sentinelSecret=old", "redis.enabled=false", "observers.enabled=true",
		"external.sentinels={"+strings.Join(sentinels, ",")+"}")
	traffic := r.startTraffic()

	for _, name := range old {
		must(t, r.client(r.ip(name)+":6379").Do(ctx, "ACL", "SETUSER", "sentinel-proxy", "on", ">"+r.secret(r.name+"-internal"), "~*", "&*", "+@all").Err())
		must(t, stock(name).Remove(ctx, "mymaster").Err())
	}
	r.helm("upgrade", r.name, chart, "--wait", "--reuse-values", "--set-json", "external.sentinels=[]",
		"--set", "redis.enabled=true,external.sentinelSecret=,external.address="+r.host(old[0])+":6379")
	r.switchover(r.name + "-node-0")

	for _, name := range old {
		must(t, api(http.MethodDelete, r.path("services/"+name), nil, nil))
		must(t, api(http.MethodDelete, r.path("pods/"+name), nil, nil))
	}
	r.upgrade("external.address=")
	r.awaitHealth(2)
	traffic.expectNoHarm("migration")
	if got, err := r.client(r.ip(r.name)+":6379").Get(ctx, "old").Result(); got != "kept" {
		t.Errorf("the old key has %q, %v", got, err)
	}
}
