package wire

import (
	"strconv"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// ParseInfo reads a reply to INFO. It returns nil for text that tells no role.
func ParseInfo(text string) *core.Info {
	const defaultPriority = 100
	info := &core.Info{Text: text, Priority: defaultPriority}
	hasRole, streamed, hasBacklog := false, int64(0), false
	for line := range strings.Lines(text) {
		field, value, _ := strings.Cut(strings.TrimRight(line, "\r\n"), ":")
		switch field {
		case "role":
			hasRole, info.IsReplica = true, value != "master"
		case "master_repl_offset":
			streamed = number(value)
		case "repl_backlog_histlen":
			hasBacklog = number(value) > 0
		}
		readField(info, field, value)
	}
	if !hasRole {
		return nil
	}
	if info.IsReplica && info.Offset == 1 && hasBacklog {
		// A replica that loses its master while its writes are paused says 1, though it has kept its data.
		// One that has dropped its data for a full sync has dropped its backlog too.
		info.Offset = streamed
	}
	if !strings.Contains(text, "rdb_last_load_keys_loaded:") {
		// Redis 6.2 does not tell. Zero would say that a restarted master has come back without its snapshot.
		info.LoadedKeys = info.Keys
	}
	return info
}

func readField(info *core.Info, field, value string) {
	switch field {
	case "run_id":
		info.RunID = strings.Clone(value)
	case "uptime_in_seconds":
		info.Uptime = seconds(value)
	case "loading":
		info.Loading = value == "1"
	case "rdb_changes_since_last_save":
		info.Unsaved = number(value) > 0
	case "rdb_last_load_keys_loaded", "rdb_last_load_keys_expired":
		info.LoadedKeys += number(value)
	case "aof_enabled":
		info.AppendOnly = value == "1"
	case "aof_current_size":
		info.LogSize = number(value)
	case "aof_base_size":
		info.LogBaseSize = number(value)
	case "master_replid":
		info.History = strings.Clone(value)
	case "master_replid2":
		if strings.Trim(value, "0") != "" {
			info.ParentHistory = strings.Clone(value)
		}
	case "second_repl_offset":
		info.ForkOffset = number(value) - 1
	case "slave_repl_offset":
		info.Offset = number(value)
	case "master_repl_offset":
		if !info.IsReplica {
			info.Offset = number(value)
		}
	case "master_failover_state":
		info.FailingOver = value != "no-failover"
	case "master_host":
		info.Master.Host = strings.Clone(value)
	case "master_port":
		info.Master.Port = int(number(value))
	case "master_link_status":
		info.LinkUp = value == "up"
	case "master_link_down_since_seconds":
		info.LinkDownFor = seconds(value)
	case "master_last_io_seconds_ago":
		info.LinkIdleFor = max(0, seconds(value))
	case "slave_priority":
		info.Priority = int(number(value))
	case "replica_announced":
		info.Hidden = value == "0"
	default:
		if isNumbered(field, "db") {
			info.Keys += number(attribute(value, "keys"))
		} else if isNumbered(field, "slave") {
			readReplica(info, value)
		}
	}
}

// readReplica takes "ip=..,port=..,..." and the older "ip,port,state".
func readReplica(info *core.Info, value string) {
	host, port := attribute(value, "ip"), attribute(value, "port")
	if host == "" {
		host, port, _ = strings.Cut(value, ",")
		port, _, _ = strings.Cut(port, ",")
	}
	if addr, ok := core.ParseAddr(strings.Clone(host), port); ok {
		info.Replicas = append(info.Replicas, addr)
	}
}

func isNumbered(field, prefix string) bool {
	digits, ok := strings.CutPrefix(field, prefix)
	return ok && digits != "" && strings.Trim(digits, "0123456789") == ""
}

func attribute(list, name string) string {
	for pair := range strings.SplitSeq(list, ",") {
		if key, value, _ := strings.Cut(pair, "="); key == name {
			return value
		}
	}
	return ""
}

func number(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64)
	return n
}

// seconds bounds its result, so that sums of durations cannot overflow.
func seconds(text string) time.Duration {
	const year = 365 * 24 * 60 * 60
	return time.Duration(max(-1, min(number(text), year))) * time.Second
}
