//go:build kubernetes

package kubernetes

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
)

const composeDir = "../../deploy/compose/"

type composeFile struct {
	Services map[string]composeService
	Configs  map[string]struct{ File string }
}

type composeService struct {
	Image, User                  string
	Entrypoint, Command, Volumes []string
	Environment                  map[string]string
	Configs                      []struct{ Source, Target string }
	Healthcheck                  struct{ Test []string }
}

// podOf turns a service into a pod with the same command, files, variables and health check.
func (r *release) podOf(file composeFile, s composeService) object {
	container := object{"name": "main", "image": proxyImage, "command": s.Entrypoint, "args": s.Command, "workingDir": "/var/lib/sentinel-proxy"}
	if s.Image != "" {
		container["image"] = "docker.io/library/redis:8"
	}
	if user, named := map[string]int{"0": 0, "redis": 999}[s.User]; named {
		container["securityContext"] = object{"runAsUser": user}
	}
	if test := s.Healthcheck.Test; test != nil {
		container["readinessProbe"] = object{"exec": object{"command": test[1:]}, "periodSeconds": 2, "timeoutSeconds": 10}
	}
	var variables, mounts, sources []object
	for name := range s.Environment {
		variables = append(variables, object{"name": name, "value": r.password})
	}
	mount := func(path, target string) {
		name := fmt.Sprint("volume-", len(mounts))
		mounts = append(mounts, object{"name": name, "mountPath": target})
		sources = append(sources, object{"name": name, "hostPath": object{"path": path}})
	}
	for _, config := range s.Configs {
		mount(absolute(composeDir+file.Configs[config.Source].File), config.Target)
	}
	// The official image has a /tmp, and its stand-in has none.
	for _, volume := range append(s.Volumes, "scratch:/tmp") {
		parts := strings.Split(volume, ":")
		dir := filepath.Join(volumes, r.namespace, parts[0])
		must(r.t, errors.Join(os.MkdirAll(dir, 0o755), os.Chmod(dir, 0o777)))
		mount(dir, parts[1])
	}
	container["env"], container["volumeMounts"] = variables, mounts
	return object{"containers": []object{container}, "volumes": sources, "restartPolicy": "OnFailure"}
}

func TestComposeFileAsPods(t *testing.T) {
	r := newRelease(t)
	text, err := os.ReadFile(composeDir + "compose.yaml")
	must(t, err)
	var file composeFile
	must(t, yaml.Unmarshal(text, &file))
	servers := []string{"redis-1", "redis-2", "redis-3"}
	r.startPod("install", r.podOf(file, file.Services["install"]))
	run(t, "kubectl", "--namespace", r.namespace, "wait", "--for=jsonpath={.status.phase}=Succeeded", "--timeout=5m", "pod/install")
	cordon(t, true)
	for _, name := range append([]string{"proxy-1", "proxy-2", "proxy-3"}, servers...) {
		r.addService(name, 6379, 6400, 9641, 26400)
		r.startPod(name, r.podOf(file, file.Services[name]))
	}
	cordon(t, false)
	awaitServers := func() {
		run(t, "kubectl", "--namespace", r.namespace, "wait", "--for=condition=Ready", "--timeout=5m", "pod", servers[0], servers[1], servers[2])
	}
	awaitServers()
	must(t, api(http.MethodPost, r.path("services"), object{"metadata": object{"name": r.name}, "spec": object{
		"selector": object{"name": "proxy-1"}, "ports": []object{{"port": 6379, "targetPort": 6400}},
	}}, nil))

	traffic := r.startTraffic()
	must(t, api(http.MethodDelete, r.path("pods/redis-1"), nil, nil))
	run(t, "kubectl", "--namespace", r.namespace, "wait", "--for=delete", "--timeout=5m", "pod/redis-1")
	r.startPod("redis-1", r.podOf(file, file.Services["redis-1"]))
	awaitServers()
	traffic.expectNoHarm("a restart of the master")
}
