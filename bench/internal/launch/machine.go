package launch

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"time"
)

const versionTimeout = 5 * time.Second

var (
	modelPattern   = regexp.MustCompile(`(?m)^model name\s*: (.+)$`)
	versionPattern = regexp.MustCompile(`\d+\.\d+\.\d+`)
)

// Machine says where and when figures were measured.
type Machine struct {
	Time       time.Time `json:"time"`
	System     string    `json:"system"`
	Processor  string    `json:"processor,omitempty"`
	Processors int       `json:"processors"`
	// Programs holds a name and version for each.
	Programs []string `json:"programs"`
}

// Describe returns this machine, with the versions of those programs that it has.
func Describe(ctx context.Context, ownVersion string, programs ...string) Machine {
	m := Machine{
		Time: time.Now().UTC().Truncate(time.Second), System: runtime.GOOS + "/" + runtime.GOARCH,
		Processors: runtime.NumCPU(), Programs: []string{"sentinel-proxy " + ownVersion},
	}
	cpuinfo, _ := os.ReadFile("/proc/cpuinfo")
	if match := modelPattern.FindSubmatch(cpuinfo); match != nil {
		m.Processor = string(match[1])
	}
	ctx, cancel := context.WithTimeout(ctx, versionTimeout)
	defer cancel()
	for _, program := range programs {
		flag := "--version"
		if program == "haproxy" {
			flag = "-v"
		}
		output, _ := exec.CommandContext(ctx, find(program), flag).CombinedOutput()
		if version := versionPattern.Find(output); version != nil {
			m.Programs = append(m.Programs, program+" "+string(version))
		}
	}
	return m
}

func (m Machine) String() string {
	processors := strings.TrimSpace(fmt.Sprintf("%d processors %s", m.Processors, m.Processor))
	return fmt.Sprintf("%s, %s; %s", m.System, processors, strings.Join(m.Programs, ", "))
}
