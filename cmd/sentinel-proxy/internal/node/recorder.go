package node

import (
	"context"
	"log/slog"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

// recorder turns samples of the server's INFO into the position of its files.
type recorder struct {
	disk          *disk
	saved, latest position
	// beforeSave is the last position at which no snapshot was being written.
	beforeSave position
	snapshotAt time.Time
}

func (n *node) recordPositions(ctx context.Context) {
	server := n.access.serverLink(n.localAddr())
	defer server.close()
	r := recorder{disk: n.disk, saved: n.disk.found, latest: n.disk.found, snapshotAt: n.disk.snapshotTime()}
	trouble := reporter{log: n.log}
	for more := true; more; {
		more = wait.Sleep(ctx, samplePeriod) == nil
		info, err := server.info(ctx)
		inStep := err == nil && info.Int("loading") == 0 && (info.IsMaster() || info.IsLinked())
		if inStep {
			r.sample(info, n.board.isConfirmed(n.masterOf(info)))
		}
		if err == nil {
			n.board.update(func(s *Status) {
				s.Master = info.IsMaster()
				if inStep {
					s.Live, s.Position = true, r.latest
				}
			})
		}
		// The last round finds the snapshot that the server wrote as it stopped.
		if err := r.record(info); err != nil {
			trouble.report(slog.LevelError, "the position of the data is not saved", err.Error())
		}
	}
}

func (r *recorder) sample(info redisconn.Info, confirmed bool) {
	r.latest = position{Medium: memory, History: info.Text("master_replid"), Offset: info.Int("master_repl_offset"), At: r.latest.At}
	if confirmed {
		r.latest.At = time.Now()
	}
}

// record saves how far the server's files go. info is the INFO of this round, or nil if the server did not answer.
func (r *recorder) record(info redisconn.Info) error {
	if r.latest.Medium != memory {
		return nil
	}
	next := r.saved
	if info.Int("aof_enabled") == 1 {
		// After a full sync, the log holds the old data until it has been rewritten.
		if !isRewriting(info) || r.saved.History == r.latest.History {
			next, next.Medium = r.latest, appendOnlyLog
		}
	} else if at := r.disk.snapshotTime(); r.saved.Medium != appendOnlyLog || info != nil {
		if r.beforeSave.Medium == nothing {
			r.beforeSave = r.latest
		}
		if !at.Equal(r.snapshotAt) {
			next, next.Medium, r.snapshotAt = r.beforeSave, snapshot, at
		}
	}
	if info.Text("rdb_bgsave_in_progress") == "0" {
		r.beforeSave = r.latest
	}
	if next == r.saved {
		return nil
	}
	err := r.disk.save(next)
	if err == nil {
		r.saved = next
	}
	return err
}

func isRewriting(info redisconn.Info) bool {
	return info.Int("aof_rewrite_in_progress")+info.Int("aof_rewrite_scheduled") > 0
}

// masterOf returns the address of the node whose data this node's server has.
func (n *node) masterOf(info redisconn.Info) string {
	if info.IsMaster() {
		return n.Address
	}
	return info.MasterAddr()
}
