package commands

import (
	"cmp"
	"slices"
	"strconv"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/wire"
)

// fields holds the keys and values of an instance in turn. Some clients pick values by
// position, so the order must be stock's.
type fields []string

func (f *fields) text(key, value string) { *f = append(*f, key, value) }

func (f *fields) textIfSet(key, value string) {
	if value != "" {
		f.text(key, value)
	}
}

func (f *fields) number(key string, value int) { f.text(key, strconv.Itoa(value)) }

func (f *fields) epoch(key string, value uint64) { f.text(key, strconv.FormatUint(value, 10)) }

func (f *fields) millis(key string, value time.Duration) {
	f.text(key, strconv.FormatInt(value.Milliseconds(), 10))
}

// insertBefore puts a pair that only a master has in its place among the common ones.
func (f *fields) insertBefore(next, key, value string) {
	for i := 0; i < len(*f); i += 2 {
		if (*f)[i] == next {
			*f = slices.Insert(*f, i, key, value)
			return
		}
	}
}

func instanceFields(v *core.InstanceView) fields {
	var f fields
	f.text("name", v.Name)
	f.text("ip", v.Addr.Host)
	f.number("port", v.Addr.Port)
	f.text("runid", v.RunID)
	f.text("flags", v.Flags)
	f.number("link-pending-commands", v.PendingCommands)
	f.number("link-refcount", v.LinkRefcount)
	f.millis("last-ping-sent", v.LastPingSent)
	f.millis("last-ok-ping-reply", v.LastOKPingReply)
	f.millis("last-ping-reply", v.LastPingReply)
	if v.SDown {
		f.millis("s-down-time", v.SDownTime)
	}
	f.millis("down-after-milliseconds", v.DownAfter)
	return f
}

func nodeFields(v *core.NodeView) fields {
	f := instanceFields(&v.InstanceView)
	f.millis("info-refresh", v.InfoRefresh)
	f.text("role-reported", v.RoleReported)
	f.millis("role-reported-time", v.RoleReportedTime)
	return f
}

func masterFields(v *core.MasterView) fields {
	f := nodeFields(&v.NodeView)
	if v.FailoverState != "" {
		f.insertBefore("last-ping-sent", "failover-state", v.FailoverState)
	}
	if v.ODown {
		f.insertBefore("down-after-milliseconds", "o-down-time", strconv.FormatInt(v.ODownTime.Milliseconds(), 10))
	}
	f.epoch("config-epoch", v.ConfigEpoch)
	f.number("num-slaves", v.NumReplicas)
	f.number("num-other-sentinels", v.NumPeers)
	f.number("quorum", v.Quorum)
	f.millis("failover-timeout", v.Settings.FailoverTimeout)
	f.number("parallel-syncs", v.Settings.ParallelSyncs)
	f.textIfSet("notification-script", v.Settings.NotificationScript)
	f.textIfSet("client-reconfig-script", v.Settings.ClientReconfigScript)
	if v.Provisional {
		f.text("provisional", "yes")
	}
	if v.Settings.QuickDetection {
		f.text(wire.DetectionField, wire.QuickDetection)
	}
	return f
}

func replicaFields(v *core.ReplicaView) fields {
	f := nodeFields(&v.NodeView)
	status := "err"
	if v.MasterLinkUp {
		status = "ok"
	}
	f.millis("master-link-down-time", v.MasterLinkDownTime)
	f.text("master-link-status", status)
	f.text("master-host", cmp.Or(v.Master.Host, "?"))
	f.number("master-port", v.Master.Port)
	f.number("slave-priority", v.Priority)
	f.text("slave-repl-offset", strconv.FormatInt(v.Offset, 10))
	f.number("replica-announced", oneIf(v.Announced))
	return f
}

func peerFields(v *core.PeerView) fields {
	f := instanceFields(&v.InstanceView)
	f.millis("last-hello-message", v.LastHello)
	f.text("voted-leader", cmp.Or(v.VotedLeader, "?"))
	f.epoch("voted-leader-epoch", v.VotedLeaderEpoch)
	return f
}

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}
