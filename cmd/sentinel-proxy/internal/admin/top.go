package admin

import (
	"strconv"

	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

// topReport gives empty lists, never null, to whoever reads the JSON.
func topReport(tops []traffic.Top) status.Top {
	report := status.Top{Masters: []status.MasterTop{}}
	for _, t := range tops {
		m := status.MasterTop{
			Name: t.Master, WindowSeconds: t.Window.Seconds(),
			Keys: []status.HotKey{}, Clients: []status.BusyClient{}, Replies: []status.LargeReply{}, Commands: []status.SlowCommand{},
		}
		for _, k := range t.Keys {
			m.Keys = append(m.Keys, status.HotKey{Database: k.Of.Database, Key: escaped(k.Of.Name), PerSecond: k.PerSecond})
		}
		for _, c := range t.Callers {
			m.Clients = append(m.Clients, status.BusyClient{Client: clientReport(c.Of), PerSecond: c.PerSecond})
		}
		for _, r := range t.Replies {
			m.Replies = append(m.Replies, status.LargeReply{Call: callReport(r.Call, r.Caller), Bytes: int64(r.Value)})
		}
		for _, c := range t.Commands {
			m.Commands = append(m.Commands, status.SlowCommand{Call: callReport(c.Call, c.Caller), Seconds: c.Value.Seconds()})
		}
		report.Masters = append(report.Masters, m)
	}
	return report
}

func clientReport(c traffic.Caller) status.Client {
	return status.Client{Host: escaped(c.Host), Name: escaped(c.Name), User: escaped(c.User)}
}

func callReport(call traffic.Call, caller traffic.Caller) status.Call {
	report := status.Call{Command: escaped(call.Command), Database: call.Key.Database, Client: clientReport(caller)}
	if call.HasKey {
		report.Key = new(escaped(call.Key.Name))
	}
	return report
}

// escaped keeps bytes that JSON would lose, and control characters that a terminal would obey.
func escaped(text string) string {
	quoted := strconv.Quote(text)
	return quoted[1 : len(quoted)-1]
}
