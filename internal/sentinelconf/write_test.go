package sentinelconf

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

var errCrash = errors.New("crashed")

// failingFile is a file whose machine stops after a number of steps. A step is one byte written,
// or one call of another kind.
type failingFile struct {
	data  []byte
	steps int
	// durable is the content at the last Sync.
	durable []byte
}

func (f *failingFile) step() error {
	f.steps--
	if f.steps < 0 {
		return errCrash
	}
	return nil
}

func (f *failingFile) Seek(int64, int) (int64, error) { return int64(len(f.data)), nil }

func (f *failingFile) WriteAt(data []byte, offset int64) (int, error) {
	for i, b := range data {
		if err := f.step(); err != nil {
			return i, err
		}
		if at := int(offset) + i; at < len(f.data) {
			f.data[at] = b
		} else {
			f.data = append(f.data, b)
		}
	}
	return len(data), nil
}

func (f *failingFile) Truncate(size int64) error {
	err := f.step()
	if err == nil {
		f.data = f.data[:size]
	}
	return err
}

func (f *failingFile) Sync() error {
	err := f.step()
	if err == nil {
		f.durable = bytes.Clone(f.data)
	}
	return err
}

// losePower keeps any mixture of the changes since the last Sync.
func (f *failingFile) losePower(t *rapid.T) {
	if len(f.data) < len(f.durable) && rapid.Bool().Draw(t, "truncation lost") {
		f.data = append(f.data, f.durable[len(f.data):]...)
	}
	for i := range min(len(f.data), len(f.durable)) {
		if f.data[i] != f.durable[i] && rapid.Bool().Draw(t, "byte lost") {
			f.data[i] = f.durable[i]
		}
	}
	f.durable = bytes.Clone(f.data)
}

// settingsIn leaves out blank lines and comments.
func settingsIn(text string) string {
	var kept []string
	for line := range strings.SplitSeq(text, "\n") {
		if line != "" && line[0] != '#' {
			kept = append(kept, line)
		}
	}
	return strings.Join(kept, "\n")
}

func TestOverwriteSurvivesACrashAtEveryByte(t *testing.T) {
	const short, long = "sentinel current-epoch 9\n", sample + "sentinel current-epoch 10\n"
	for _, texts := range [][2]string{{short, long}, {long, short}, {"", short}, {"port 1", short}, {short, ""}} {
		old, wanted := texts[0], texts[1]
		for steps := 0; ; steps++ {
			file := &failingFile{data: []byte(old), steps: steps}
			if overwrite(file, wanted) == nil {
				if string(file.durable) != wanted {
					t.Fatalf("a whole save left %q", file.durable)
				}
				break
			}
			if got := string(recoverText(file.data)); got != wanted && settingsIn(got) != settingsIn(old) {
				t.Fatalf("a crash after %d steps left %q, which reads as %q", steps, file.data, got)
			}
		}
	}
}

func TestOverwriteSurvivesPowerCutsInARow(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		file := &failingFile{data: []byte(sample), durable: []byte(sample)}
		for range 6 {
			old := settingsIn(string(recoverText(file.data)))
			wanted := rapid.StringMatching(`([a-z]{1,30}\n){1,9}`).Draw(t, "text")
			file.steps = rapid.IntRange(0, 1200).Draw(t, "steps")
			err := overwrite(file, wanted)
			file.losePower(t)
			got := settingsIn(string(recoverText(file.data)))
			if keptOld := err != nil && got == old; !keptOld && got != settingsIn(wanted) {
				t.Fatalf("%q reads as %q; the save returned %v", file.data, got, err)
			}
		}
	})
}

func TestAnEditAfterACrashWinsOverTheJournal(t *testing.T) {
	const old = "port 1\n"
	crashed := old + journalRecord(len(old), []byte("port 2\n"))
	for content, want := range map[string]string{
		crashed:                   "port 2",
		"timeout 5\n" + crashed:   "timeout 5\nport 1",
		crashed + "\ntimeout 5\n": "port 1\ntimeout 5",
	} {
		got, err := ReadText(write(t, filepath.Join(t.TempDir(), "f"), content))
		if err != nil || settingsIn(got) != want {
			t.Errorf("%q: got %q, %v", content, got, err)
		}
	}
}

func TestWriteFollowsLinksToAFileThatDoesNotExistYet(t *testing.T) {
	dir := t.TempDir()
	in := func(name string) string { return filepath.Join(dir, name) }
	err := errors.Join(os.MkdirAll(in("volume/conf"), 0o700), os.Symlink("volume/conf", in("etc")),
		os.Symlink("../state", in("etc/link")), os.Symlink("etc/link", in("first")),
		os.Symlink("loop", in("loop")), os.Symlink("missing/state", in("lost")))
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(CheckWritable(in("first")), WriteAtomically(in("first"), "port 1\n")); err != nil {
		t.Fatal(err)
	}
	if text, err := ReadText(in("volume/state")); text != "port 1\n" {
		t.Errorf("the target holds %q, %v", text, err)
	}
	for _, name := range []string{"loop", "lost", "volume"} {
		if checkErr, err := CheckWritable(in(name)), WriteAtomically(in(name), "port 1\n"); checkErr == nil || err == nil {
			t.Errorf("%s: the check gave %v, and the write %v", name, checkErr, err)
		}
	}
}
