package port

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
	"unicode"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// info leaves out the fields that describe the C program or stored data.
func info(call *Call) error {
	s := call.client.server
	wanted := func(section string) bool {
		return len(call.Args) == 1 || slices.ContainsFunc(call.Args[1:], func(arg string) bool {
			return slices.Contains([]string{strings.ToLower(section), "all", "everything", "default"}, strings.ToLower(arg))
		})
	}
	var sections []string
	add := func(title string, lines []string) {
		var text strings.Builder
		for _, line := range append([]string{"# " + title}, lines...) {
			text.WriteString(oneLine(line) + "\r\n")
		}
		sections = append(sections, text.String())
	}
	for _, section := range []struct {
		title string
		lines func() []string
	}{{"Server", s.serverInfo}, {"Clients", s.clientsInfo}, {"Stats", s.statsInfo}, {"CPU", cpuInfo}} {
		if wanted(section.title) {
			add(section.title, section.lines())
		}
	}
	if wanted("Sentinel") {
		lines, err := s.opts.SentinelInfo(call.Context)
		if err != nil {
			return err
		}
		add("Sentinel", lines)
	}
	call.Bulk(strings.Join(sections, "\r\n"))
	return nil
}

// oneLine keeps a name or a path from forging further fields.
func oneLine(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
}

func field[T int | int64 | uint16](name string, value T) string {
	return fmt.Sprintf("%s:%d", name, value)
}

func (s *Server) serverInfo() []string {
	const secondsPerDay = 24 * 60 * 60
	var port uint16
	if addrs := s.Addrs(false); len(addrs) > 0 {
		port = addrs[0].Port()
	}
	executable, _ := os.Executable() // It is shown empty if it is unknown.
	return []string{
		"redis_version:" + topology.SentinelVersion,
		"server_name:sentinel-proxy",
		"redis_mode:sentinel",
		"os:" + runtime.GOOS + " " + runtime.GOARCH,
		field("arch_bits", strconv.IntSize),
		field("process_id", os.Getpid()),
		"run_id:" + s.runID,
		field("tcp_port", port),
		field("server_time_usec", time.Now().UnixMicro()),
		field("uptime_in_seconds", secondsSince(s.started)),
		field("uptime_in_days", secondsSince(s.started)/secondsPerDay),
		"executable:" + executable,
		"config_file:" + s.opts.ConfigFile,
	}
}

func (s *Server) clientsInfo() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return []string{
		field("connected_clients", len(s.matching())),
		field("maxclients", s.maxClients.Load()),
		"blocked_clients:0",
		field("tracking_clients", len(s.matching(func(c *client) bool { return c.tracking.on }))),
	}
}

func (s *Server) statsInfo() []string {
	channels, patterns := make(map[string]bool), make(map[string]bool)
	s.mu.Lock()
	for _, c := range s.clients {
		for _, channel := range c.channels {
			channels[channel] = true
		}
		for _, pattern := range c.patterns {
			patterns[pattern] = true
		}
	}
	s.mu.Unlock()
	return []string{
		field("total_connections_received", s.stats.connections.Load()),
		field("total_commands_processed", s.stats.commands.Load()),
		field("total_net_input_bytes", s.stats.bytesIn.Load()),
		field("total_net_output_bytes", s.stats.bytesOut.Load()),
		field("rejected_connections", s.stats.rejected.Load()),
		field("evicted_clients", s.stats.evictions.Load()),
		field("pubsub_channels", len(channels)),
		field("pubsub_patterns", len(patterns)),
		field("total_error_replies", s.stats.errors.Load()),
		field("client_output_buffer_limit_disconnections", s.stats.outputOverflows.Load()),
	}
}

func cpuInfo() []string {
	var lines []string
	for i, who := range []int{syscall.RUSAGE_SELF, syscall.RUSAGE_CHILDREN} {
		var usage syscall.Rusage
		if syscall.Getrusage(who, &usage) != nil {
			continue
		}
		suffix := []string{"", "_children"}[i]
		lines = append(lines,
			fmt.Sprintf("used_cpu_sys%s:%.6f", suffix, time.Duration(usage.Stime.Nano()).Seconds()),
			fmt.Sprintf("used_cpu_user%s:%.6f", suffix, time.Duration(usage.Utime.Nano()).Seconds()))
	}
	return lines
}
