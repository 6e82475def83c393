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
	// confirmationLife is how long a master counts as confirmed after the voters have last said so.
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
