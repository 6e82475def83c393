package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

const installedConfig = "/etc/sentinel-proxy/proxy.toml"

func readFromRoot(t *testing.T, path string) []byte {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(redistest.Root(t), path))
	must(t, err)
	return text
}

// checkOffline runs the binary's check with a deployment's arguments and only its variables.
// The examples name other hosts, so they are never started.
func checkOffline(t *testing.T, toml string, variables, args []string) {
	t.Helper()
	command := []string{"-i"}
	for _, variable := range variables {
		command = append(command, variable+"=value")
	}
	command = append(command, redistest.Binary(t), "check", "--offline")
	filled := strings.NewReplacer(installedConfig, writeFile(t, "proxy.toml", toml))
	for _, arg := range args {
		command = append(command, filled.Replace(arg))
	}
	if output := mustRun(t, "env", command...); strings.Contains(output, "warning") {
		t.Errorf("%s\n%s", toml, output)
	}
}

func TestComposeFile(t *testing.T) {
	t.Parallel()
	var compose struct {
		Services map[string]struct {
			Command     []string
			Environment map[string]string
		}
	}
	must(t, yaml.Unmarshal(readFromRoot(t, "deploy/compose/compose.yaml"), &compose))
	for _, name := range []string{"proxy-1", "proxy-2", "proxy-3"} {
		service := compose.Services[name]
		var variables []string
		for variable := range service.Environment {
			variables = append(variables, variable)
		}
		checkOffline(t, string(readFromRoot(t, "deploy/compose/proxy.toml")), variables, service.Command)
		contains(t, strings.Join(service.Command, " "), "announce_host="+name)
	}
}

func TestNodeConfigurations(t *testing.T) {
	t.Parallel()
	for _, file := range []string{"deploy/compose/node.toml", "deploy/systemd/node.toml"} {
		checkOffline(t, string(readFromRoot(t, file)), []string{"REDIS_PASSWORD", "SENTINEL_PASSWORD"}, []string{installedConfig})
	}
}

func TestSystemdUnit(t *testing.T) {
	t.Parallel()
	start := regexp.MustCompile(`(?m)^ExecStart=\S+ (.*)$`).FindSubmatch(readFromRoot(t, "deploy/systemd/sentinel-proxy.service"))
	checkOffline(t, string(readFromRoot(t, "deploy/systemd/proxy.toml")),
		[]string{"REDIS_PASSWORD", "SENTINEL_PASSWORD"}, strings.Fields(string(start[1])))
}
