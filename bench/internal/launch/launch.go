// Package launch starts the programs that the benchmarks compare, on loopback.
// It owns their command lines. The processes belong to a group of package localredis.
package launch

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
)

// find returns the path of a program, or "". Servers are often installed outside a user's PATH.
func find(program string) string {
	for _, dir := range []string{"", "/usr/sbin", "/usr/local/sbin"} {
		if path, err := exec.LookPath(filepath.Join(dir, localredis.Program(program))); err == nil {
			return path
		}
	}
	return ""
}

// Need reports the first of the programs that is not on the PATH.
func Need(programs ...string) error {
	for _, program := range programs {
		if _, err := exec.LookPath(localredis.Program(program)); err != nil {
			return fmt.Errorf("this benchmark needs %s on the PATH; install Redis", program)
		}
	}
	return nil
}

// Own is this project's proxy.
type Own struct {
	Binary string
	// Settings are values for its --set flag.
	Settings []string
}

// ShownSettings leaves out any value that may hold a secret.
func (o Own) ShownSettings() []string {
	var shown []string
	for _, setting := range o.Settings {
		if key, value, _ := strings.Cut(setting, "="); strings.Contains(strings.ToLower(key), "password") || strings.Contains(value, "@") {
			setting = key + "=(hidden)"
		}
		shown = append(shown, setting)
	}
	return shown
}

// Start runs the proxy on free addresses with further flags. Settings win over those.
func (o Own) Start(ctx context.Context, group *localredis.Group, flags ...string) (*localredis.Proxy, error) {
	addrs, err := FreeAddrs(group, 3)
	if err != nil {
		return nil, err
	}
	args := append([]string{"--listen", addrs[0], "--sentinel-listen", addrs[1], "--admin-listen", addrs[2]}, flags...)
	for _, setting := range o.Settings {
		args = append(args, "--set", setting)
	}
	process, err := group.NewProcess(o.Binary, addrs[0], args...)
	if err != nil {
		return nil, err
	}
	return &localredis.Proxy{Process: process, SentinelAddr: addrs[1], AdminAddr: addrs[2]}, process.Start(ctx)
}

// Routes returns nil once the proxy sends writes to a master, and reads to so many replicas.
func Routes(ctx context.Context, proxy *localredis.Proxy, replicas int) error {
	report, err := status.Fetch(ctx, proxy.AdminAddr)
	if err != nil {
		return err
	}
	if len(report.Masters) != 1 || report.Masters[0].Traffic == nil || report.Masters[0].State != "up" {
		return fmt.Errorf("%s has no master", proxy.Name)
	}
	if m := report.Masters[0]; m.Traffic.ReadMode != "master" && m.Serving() < replicas {
		return fmt.Errorf("%s reads from %d of %d replicas", proxy.Name, m.Serving(), replicas)
	}
	return nil
}

// FreeAddrs reserves n addresses.
func FreeAddrs(group *localredis.Group, n int) (addrs []string, err error) {
	addrs = make([]string, n)
	for i := range addrs {
		addrs[i], err = group.FreeAddr()
		if err != nil {
			return nil, err
		}
	}
	return addrs, nil
}

// ConfigFile is the name under which Configured writes a configuration.
const ConfigFile = "config"

// Configured runs an installed program, which listens on addr, on a configuration file.
func Configured(ctx context.Context, group *localredis.Group, program, addr, config string, args ...string) (*localredis.Process, error) {
	process, err := group.NewProcess(find(program), addr, args...)
	if err != nil {
		return nil, err
	}
	if err := os.WriteFile(filepath.Join(process.Dir, ConfigFile), []byte(config), 0o600); err != nil {
		return nil, err
	}
	return process, process.Start(ctx)
}

// HAProxy runs HAProxy in the foreground.
func HAProxy(ctx context.Context, group *localredis.Group, addr, config string) (*localredis.Process, error) {
	return Configured(ctx, group, "haproxy", addr, config, "-db", "-f", ConfigFile)
}

// Outside is a contender of the user's, given as a command line with placeholders.
type Outside struct {
	Name string
	args []string
}

// ParseOutside reads "name=program argument...". No shell is involved, but quotes group words.
func ParseOutside(text string) (Outside, error) {
	name, line, _ := strings.Cut(text, "=")
	words, ok := resp.SplitArgs(line)
	if !ok {
		return Outside{}, errors.New("its quotes do not match")
	}
	outside := Outside{Name: strings.TrimSpace(name), args: words}
	if outside.Name == "" || len(words) == 0 {
		return Outside{}, errors.New("want name=command")
	}
	if !strings.Contains(line, "{listen}") {
		return Outside{}, errors.New("the command must take the address to listen on as {listen}")
	}
	_, err := exec.LookPath(outside.args[0])
	return outside, err
}

// Start runs the command. Besides {listen} it fills in the given pairs of placeholder and value.
func (o Outside) Start(ctx context.Context, group *localredis.Group, pairs ...string) (*localredis.Process, error) {
	addr, err := group.FreeAddr()
	if err != nil {
		return nil, err
	}
	fill := strings.NewReplacer(append([]string{"{listen}", addr}, pairs...)...)
	args := slices.Clone(o.args[1:])
	for i, arg := range args {
		args[i] = fill.Replace(arg)
	}
	process, err := group.NewProcess(o.args[0], addr, args...)
	if err != nil {
		return nil, err
	}
	return process, process.Start(ctx)
}
