package chart

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

const chart = "../../deploy/helm/sentinel-proxy"

var must = redistest.Must

func try(program string, args ...string) (string, error) {
	text, err := exec.Command(program, args...).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%w: %s", err, text)
	}
	return string(text), err
}

type manifest struct {
	Kind     string
	Metadata struct{ Name string }
	Data     map[string]string
	Spec     struct {
		podSpec  `yaml:",inline"`
		Template struct {
			Metadata struct{ Labels, Annotations map[string]string }
			Spec     podSpec
		}
		Groups yaml.Node
	}
}

type podSpec struct {
	AutomountToken  *bool `yaml:"automountServiceAccountToken"`
	SecurityContext struct {
		RunAsNonRoot   bool                  `yaml:"runAsNonRoot"`
		SeccompProfile struct{ Type string } `yaml:"seccompProfile"`
	} `yaml:"securityContext"`
	InitContainers []container `yaml:"initContainers"`
	Containers     []container
	Volumes        []struct {
		ConfigMap struct{ Name string } `yaml:"configMap"`
	}
}

type container struct {
	Args            []string
	SecurityContext struct {
		Escalation   *bool `yaml:"allowPrivilegeEscalation"`
		Capabilities struct{ Drop []string }
	} `yaml:"securityContext"`
	VolumeMounts []struct {
		MountPath string `yaml:"mountPath"`
	} `yaml:"volumeMounts"`
}

func template(values string) (string, error) {
	return try("helm", "template", "orders", chart, "--set", strings.TrimSuffix("image=example.test/proxy,"+values, ","))
}

// render returns the manifests by kind and name, as in "Service/orders".
func render(t *testing.T, values string) map[string]manifest {
	t.Helper()
	text, err := template(values)
	must(t, err)
	return decode(t, text)
}

func decode(t *testing.T, text string) map[string]manifest {
	manifests := map[string]manifest{}
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var m manifest
		err := decoder.Decode(&m)
		if errors.Is(err, io.EOF) {
			return manifests
		}
		must(t, err)
		manifests[m.Kind+"/"+m.Metadata.Name] = m
	}
}

func TestChartRenders(t *testing.T) {
	t.Parallel()
	for values, workloads := range map[string]string{
		"": "node test voter",
		"auth.enabled=false,redis.flavor=valkey,redis.persistence.enabled=false,voters.persistence.enabled=false,spread=required": "node test voter",
		"tls.existingSecret=tls,auth.existingSecret=own,auth.existingSecretKey=key,auth.internalSecret=inner,writeAcks=1,discovery.enabled=true," +
			"observers.enabled=true,observers.autoscaling.enabled=true,settings.master.down_after=2s,settings.proxy.max_clients=20000," +
			"settings.master.cache=64MiB,settings.master.undeclared_prefixes={a\"<é>:},settings.master.scripts_declare_keys=true," +
			"settings.admin.top=true,settings.log.format=json," +
			"observers.podLabels.a=b,redis.podAnnotations.a=b,voters.nodeSelector.a=b,imagePullSecrets[0].name=pull": "node observer test voter",
		"redis.enabled=false,external.address=redis.example.com:6379,external.username=proxy,auth.password=p":                                "test voter",
		"redis.enabled=false,external.sentinels={s.example.com:26379},external.sentinelSecret=s,observers.enabled=true,auth.password=secret": "observer test",
	} {
		manifests := render(t, values)
		var found []string
		for name, m := range manifests {
			pod := m.Spec.Template.Spec
			if m.Kind == "Pod" {
				pod = m.Spec.podSpec
			}
			if len(pod.Containers) > 0 {
				found = append(found, strings.TrimPrefix(m.Metadata.Name, "orders-"))
				expectRestricted(t, name, pod)
				expectValidConfiguration(t, pod.Containers[0], manifests["ConfigMap/"+pod.Volumes[0].ConfigMap.Name])
			}
			if strings.Contains(m.Kind, "Role") {
				t.Errorf("%s asks for rights", name)
			}
		}
		if slices.Sort(found); strings.Join(found, " ") != workloads {
			t.Errorf("%s gives %v, want %s", values, found, workloads)
		}
	}
}

func expectRestricted(t *testing.T, name string, pod podSpec) {
	isFalse := func(b *bool) bool { return b != nil && !*b }
	restricted := isFalse(pod.AutomountToken) && pod.SecurityContext.RunAsNonRoot && pod.SecurityContext.SeccompProfile.Type == "RuntimeDefault"
	for _, c := range slices.Concat(pod.InitContainers, pod.Containers) {
		restricted = restricted && isFalse(c.SecurityContext.Escalation) && slices.Equal(c.SecurityContext.Capabilities.Drop, []string{"ALL"})
	}
	if !restricted {
		t.Errorf("%s is not restricted: %+v", name, pod)
	}
}

// expectValidConfiguration gives the binary's offline check only the Secrets that the container mounts.
func expectValidConfiguration(t *testing.T, c container, configMap manifest) {
	dir, certificate := t.TempDir(), redistest.NewAuthority(t).Issue(t)
	for _, mount := range c.VolumeMounts {
		secret := filepath.Join(dir, mount.MountPath)
		must(t, errors.Join(os.MkdirAll(secret, 0o700),
			os.WriteFile(secret+"/password", []byte("p"), 0o600), os.WriteFile(secret+"/key", []byte("p"), 0o600),
			os.Symlink(certificate.CertFile, secret+"/tls.crt"), os.Symlink(certificate.KeyFile, secret+"/tls.key"), os.Symlink(certificate.CAFile, secret+"/ca.crt")))
	}
	toml := strings.ReplaceAll(configMap.Data["proxy.toml"]+configMap.Data["node.toml"], `"/`, `"`+dir+"/")
	must(t, os.WriteFile(dir+"/proxy.toml", []byte(toml), 0o600))
	if text, err := try(redistest.Binary(t), "check", "--offline", dir+"/proxy.toml"); err != nil {
		t.Errorf("%s\n%s", toml, text)
	}
}

func TestChartNamesMistakes(t *testing.T) {
	t.Parallel()
	for values, name := range map[string]string{
		"image=":                                  "image",
		"replicas=3":                              "replicas",
		"redis.storage.enabled=false":             "storage",
		"reads=replica":                           "reads",
		"redis.replicas=0":                        "replicas",
		"redis.persistence.size=8GB":              "size",
		"redis.config.requirepass=p":              "requirepass",
		"settings.master.down_after=5":            "down_after",
		"settings.master.write_acks=1":            "write_acks",
		"writeAcks=2":                             "writeAcks",
		"fullnameOverride=a.b":                    "fullnameOverride",
		"redis.enabled=false":                     "external.address",
		"external.address=a.example.com:6379":     "auth.password",
		"auth.password=p,auth.enabled=false":      "auth.enabled",
		"observers.autoscaling.enabled=true":      "observers.enabled",
		"settings.master.quorum=4":                "quorum",
		"settings.proxy.max_memory=lots":          "max_memory",
		"auth.internalSecret=orders":              "internalSecret",
		"redis.config.hz=10\nport 1":              "hz",
		"redis.config.save={60 1\nport 1}":        "save",
		"redis.config.include=/data/more":         "include",
		"redis.config.user={default off}":         "redis.config.user",
		"redis.config.rename-command=CONFIG c":    "redis.config.rename-command",
		"external.address=u:p@a.example.com:1":    "address",
		"redis.podLabels.sentinel-proxy/serves=x": "serves",
	} {
		if text, err := template(values); err == nil || !strings.Contains(text, name) {
			t.Errorf("%s is not refused for %s: %.300s", values, name, text)
		}
	}
}

func TestOnlyAChangeOfSettingsRestartsPods(t *testing.T) {
	t.Parallel()
	before := render(t, "")
	for values, want := range map[string]string{
		"redis.replicas=4,auth.password=next": "",
		"redis.config.maxmemory=1gb":          "node",
		"reads=master":                        "voter",
	} {
		after := render(t, values)
		for _, component := range []string{"node", "voter"} {
			was, is := before["StatefulSet/orders-"+component].Spec.Template, after["StatefulSet/orders-"+component].Spec.Template
			restarts := was.Metadata.Annotations["checksum/config"] != is.Metadata.Annotations["checksum/config"] ||
				!slices.Equal(was.Spec.Containers[0].Args, is.Spec.Containers[0].Args)
			if restarts != (component == want) {
				t.Errorf("%s restarts each %s: %v", values, component, restarts)
			}
		}
	}
}

func TestRedisSettingsAreSpelledForRedis(t *testing.T) {
	t.Parallel()
	const always = "protected-mode no|repl-diskless-sync yes|repl-diskless-sync-delay 1|"
	for redis, want := range map[string]string{
		"config: {maxmemory: 2000000000, activedefrag: no, save: ['60 1', '5 100'], logfile: ''}": "appendonly yes|" + always +
			`activedefrag no|logfile ""|maxmemory 2000000000|save 60 1|save 5 100`,
		`config: {rename-command: 'FLUSHALL ""', user: [reader on nopass]}`: `appendonly yes|save ""|` + always +
			`rename-command FLUSHALL ""|user reader on nopass`,
		// A volume without a log still gets Redis's default snapshots.
		"config: {appendonly: no}":                        "appendonly yes|" + always + "appendonly no",
		"config: {hz: 20}, persistence: {enabled: false}": `appendonly no|save ""|` + always + "hz 20",
	} {
		values := filepath.Join(t.TempDir(), "values.yaml")
		must(t, os.WriteFile(values, []byte("{image: i, redis: {"+redis+"}}"), 0o600))
		text, err := try("helm", "template", "orders", chart, "--values", values)
		must(t, err)
		if got := strings.ReplaceAll(decode(t, text)["ConfigMap/orders-node"].Data["redis.conf"], "\n", "|"); got != want {
			t.Errorf("%s gives\n%s, want\n%s", redis, got, want)
		}
	}
}

func TestAlertsSeeOnlyTheirRelease(t *testing.T) {
	t.Parallel()
	manifests := render(t, "metrics.alerts.enabled=true,metrics.alerts.labels.a=b,metrics.serviceMonitor.enabled=true,metrics.serviceMonitor.labels.a=b")
	if _, rendered := manifests["ServiceMonitor/orders"]; !rendered {
		t.Error("there is no ServiceMonitor")
	}
	rules, err := yaml.Marshal(map[string]yaml.Node{"groups": manifests["PrometheusRule/orders"].Spec.Groups})
	must(t, err)
	file := filepath.Join(t.TempDir(), "rules.yml")
	must(t, os.WriteFile(file, rules, 0o600))
	_, err = try("promtool", "check", "rules", file)
	must(t, err)
	series := regexp.MustCompile(`(sentinel_proxy_\w+|expr: up)(\{job="[\w-]+/orders")?`).FindAllStringSubmatch(string(rules), -1)
	if len(series) == 0 || slices.ContainsFunc(series, func(match []string) bool { return match[2] == "" }) {
		t.Errorf("not every series is the release's own:\n%s", rules)
	}
}
