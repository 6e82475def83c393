package node

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

// An append-only file does not say how far it goes, so that is recorded beside it.

const (
	positionFile = "sentinel-proxy.position"
	// positionSize makes each record one sector, which is overwritten in place.
	positionSize = 512
	samplePeriod = 200 * time.Millisecond
	// syncPeriod is how often the position of a log goes to the disk, as the log itself does by default.
	syncPeriod = time.Second
	// confirmationLife is how long the voters' word on the master dates the samples.
	confirmationLife = 3 * time.Second
)

// medium says in what form a node has the group's data.
type medium string

const (
	nothing medium = ""
	// unplacedFiles were not written under this program: a backup, or the files of an earlier deployment.
	unplacedFiles medium = "unplaced"
	snapshot      medium = "snapshot"
	appendOnlyLog medium = "log"
	memory        medium = "memory"
)

// position says how far a copy of the data goes.
type position struct {
	Medium  medium `json:"medium,omitempty"`
	History string `json:"history,omitempty"`
	Offset  int64  `json:"offset,omitempty"`
	// At is when the copy was last in step with a master that the voters confirmed.
	At time.Time `json:"at,omitzero"`
}

// disk owns the data directory's lock and its position file.
type disk struct {
	dir  string
	file *os.File
	// found is the position at the start.
	found    position
	syncedAt time.Time
}

// openDisk waits for the lock. A pod that was deleted by force can outlive the start of its successor.
func openDisk(ctx context.Context, dir string, log *slog.Logger) (*disk, error) {
	file, err := os.OpenFile(filepath.Join(dir, positionFile), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("--dir: %w", err)
	}
	d := &disk{dir: dir, file: file}
	if err = d.lock(ctx, log); err == nil {
		err = d.load()
	}
	if err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

func (d *disk) close() { _ = d.file.Close() }

func (d *disk) lock(ctx context.Context, log *slog.Logger) error {
	waiting := reporter{log: log}
	for {
		err := syscall.Flock(int(d.file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			return os.NewSyscallError("flock", err)
		}
		waiting.report(slog.LevelWarn, "not starting yet", "another server is using "+d.dir)
		if err := wait.Sleep(ctx, samplePeriod); err != nil {
			return err
		}
	}
}

func (d *disk) load() error {
	entries, err := os.ReadDir(d.dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		name := entry.Name()
		if name != snapshotFile && name != logFile && name != logDir {
			continue
		}
		text, err := io.ReadAll(io.LimitReader(d.file, positionSize))
		if json.Unmarshal(text, &d.found) != nil {
			d.found = position{Medium: unplacedFiles}
		}
		return err
	}
	// The files that the server is about to make are no copy until it has synced.
	return d.save(position{})
}

func (d *disk) save(p position) error {
	text, err := json.Marshal(p)
	if err == nil {
		_, err = d.file.WriteAt(append(text, bytes.Repeat([]byte{'\n'}, max(0, positionSize-len(text)))...), 0)
	}
	// After a power cut, a position that had stayed in memory would rank this copy below older ones.
	if err == nil && (p.Medium != appendOnlyLog || time.Since(d.syncedAt) >= syncPeriod) {
		d.syncedAt = time.Now()
		err = d.file.Sync()
	}
	return err
}

func (d *disk) snapshotTime() time.Time {
	if info, err := os.Stat(filepath.Join(d.dir, snapshotFile)); err == nil {
		return info.ModTime()
	}
	return time.Time{}
}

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

// record takes the same INFO as the latest sample, if there was one.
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
