//go:build kubernetes

package kubernetes

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	redislog "github.com/redis/go-redis/v9/logging"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

const (
	chart      = "../../deploy/helm/sentinel-proxy"
	machine    = "machine"
	machineIP  = "10.200.0.1"
	kubeconfig = "/run/kubeconfig"
	apiServer  = "https://" + machineIP + ":6443"
	volumes    = "/var/lib/volumes"
	patience   = 5 * time.Minute
)

// object is a document of the Kubernetes API or of an image, as it is written.
type object map[string]any

var (
	token = rand.Text()
	// apiClient is set once the cluster is up.
	apiClient *http.Client
	started   sync.Once
	isUp      bool
)

// needCluster starts the cluster, which lasts until the namespaces end.
func needCluster(t *testing.T) {
	started.Do(func() {
		redislog.Disable()
		startNetwork(t)
		startControlPlane(t)
		startMachine(t)
		isUp = true
	})
	if !isUp {
		t.Fatal("the cluster has not started; see the logs in " + output)
	}
}

var must = redistest.Must

func try(program string, args ...string) (string, error) {
	text, err := exec.Command(program, args...).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s %v: %w\n%s", program, args, err, text)
	}
	return string(text), err
}

func run(t testing.TB, program string, args ...string) string {
	t.Helper()
	text, err := try(program, args...)
	must(t, err)
	return text
}

func eventually(t testing.TB, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(250 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

func write(t testing.TB, path, text string) string {
	t.Helper()
	must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(text), 0o700)))
	return path
}

func daemon(t testing.TB, commandLine string) {
	words := strings.Fields(commandLine)
	log, err := os.Create(filepath.Join(output, words[0]+".log"))
	must(t, err)
	defer log.Close()
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Stdout, cmd.Stderr = log, log
	must(t, cmd.Start())
}

func startNetwork(t *testing.T) {
	// The default route leads to a bridge with no ports, so nothing leaves the namespace.
	for _, command := range []string{
		"link set lo up", "link add nowhere type bridge", "address add " + machineIP + "/24 dev nowhere",
		"link set nowhere up", "route add default dev nowhere",
	} {
		run(t, "ip", strings.Fields(command)...)
	}
	write(t, "/proc/sys/net/ipv4/ip_forward", "1")
}

func startControlPlane(t *testing.T) {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	must(t, err)
	write(t, "/run/accounts.key", string(pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)})))
	write(t, "/run/tokens.csv", token+",admin,admin,system:masters\n")
	write(t, kubeconfig, fmt.Sprintf(`{apiVersion: v1, kind: Config, current-context: it,
clusters: [{name: it, cluster: {server: %q, certificate-authority: /run/api/apiserver.crt}}],
users: [{name: it, user: {token: %q}}], contexts: [{name: it, context: {cluster: it, user: it}}]}`, apiServer, token))
	daemon(t, "etcd --data-dir /var/lib/etcd --log-level warn --heartbeat-interval 1000 --election-timeout 5000")
	daemon(t, "kube-apiserver --etcd-servers http://127.0.0.1:2379 --cert-dir /run/api --advertise-address "+machineIP+
		" --service-cluster-ip-range 10.96.0.0/16 --token-auth-file /run/tokens.csv --authorization-mode RBAC"+
		" --service-account-issuer test --service-account-key-file /run/accounts.key --service-account-signing-key-file /run/accounts.key"+
		" --kubelet-preferred-address-types InternalIP")
	eventually(t, func() error {
		authority, err := os.ReadFile("/run/api/apiserver.crt")
		if err != nil {
			return err
		}
		trusted := x509.NewCertPool()
		trusted.AppendCertsFromPEM(authority)
		apiClient = &http.Client{Timeout: time.Minute, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: trusted}}}
		return api(http.MethodGet, "/readyz", nil, nil)
	})
	daemon(t, "kube-controller-manager --leader-elect=false --secure-port 0 --flex-volume-plugin-dir /run/plugins"+
		" --root-ca-file /run/api/apiserver.crt --node-monitor-grace-period 10m --kubeconfig "+kubeconfig)
	daemon(t, "kube-scheduler --leader-elect=false --secure-port 0 --kubeconfig "+kubeconfig)
	serveNames(t)
}

func startMachine(t *testing.T) {
	write(t, "/run/cni/10-pods.conflist", `{"cniVersion": "1.0.0", "name": "pods", "plugins": [{"type": "ptp",
"ipam": {"type": "host-local", "subnet": "10.244.0.0/24", "routes": [{"dst": "0.0.0.0/0"}]}}]}`)
	// The cgroups are read-only, so containers get none and their limits are not enforced.
	write(t, "/run/runc-rootless", "#!/bin/sh\nexec runc --rootless=true \"$@\"\n")
	daemon(t, "containerd --config "+write(t, "/run/containerd.toml", fmt.Sprintf(`version = 2
disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.snapshotter.v1.aufs"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = %q
disable_cgroup = true
disable_apparmor = true
restrict_oom_score_adj = true
cni = {bin_dir = %q, conf_dir = "/run/cni"}
[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.runc]
runtime_type = "io.containerd.runc.v2"
options = {BinaryName = "/run/runc-rootless"}
`, pauseImage, tools+"/root/usr/lib/cni")))
	images, err := filepath.Glob(output + "/*.tar")
	must(t, err)
	for _, image := range images {
		eventually(t, func() error {
			_, err := try("ctr", "--namespace", "k8s.io", "images", "import", image)
			return err
		})
		must(t, os.Remove(image))
	}
	daemon(t, "kubelet --kubeconfig "+kubeconfig+" --node-ip "+machineIP+" --config "+write(t, "/run/kubelet.yaml", `
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
cgroupsPerQOS: false
enforceNodeAllocatable: []
failSwapOn: false
oomScoreAdj: 0
syncFrequency: 15s
makeIPTablesUtilChains: false
localStorageCapacityIsolation: false
evictionHard: {memory.available: "0%"}
volumePluginDir: /run/plugins
clusterDomain: cluster.local
clusterDNS: [`+machineIP+`]
resolvConf: ""
`))
	daemon(t, "kube-proxy --proxy-mode nftables --cluster-cidr 10.244.0.0/24 --oom-score-adj 0 --conntrack-max-per-core 0"+
		" --conntrack-tcp-timeout-established 0 --conntrack-tcp-timeout-close-wait 0 --kubeconfig "+kubeconfig)
	eventually(t, func() error {
		_, err := try("kubectl", "wait", "--for=condition=Ready", "--timeout=10s", "node/"+machine)
		return err
	})
}

// addVolumes stands in for a provisioner.
func addVolumes(t testing.TB, count int) {
	for range count {
		name := "volume-" + strings.ToLower(rand.Text())
		must(t, os.MkdirAll(filepath.Join(volumes, name), 0o755))
		here := object{"key": "kubernetes.io/hostname", "operator": "In", "values": []string{machine}}
		must(t, api(http.MethodPost, "/api/v1/persistentvolumes", object{"metadata": object{"name": name}, "spec": object{
			"capacity": object{"storage": "8Gi"}, "accessModes": []string{"ReadWriteOnce"}, "local": object{"path": filepath.Join(volumes, name)},
			"nodeAffinity": object{"required": object{"nodeSelectorTerms": []object{{"matchExpressions": []object{here}}}}},
		}}, nil))
	}
}

// api costs far less than a run of kubectl.
func api(method, path string, body object, reply any) error {
	var content []byte
	if body != nil {
		content, _ = json.Marshal(body)
	}
	request, err := http.NewRequest(method, apiServer+path, bytes.NewReader(content))
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+token)
	if method == http.MethodPatch {
		request.Header.Set("Content-Type", "application/merge-patch+json")
	}
	response, err := apiClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	switch {
	case err != nil:
		return err
	case response.StatusCode >= http.StatusMultipleChoices:
		return fmt.Errorf("%s %s: %s: %s", method, path, response.Status, text)
	case reply == nil:
		return nil
	}
	return json.Unmarshal(text, reply)
}
