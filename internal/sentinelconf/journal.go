package sentinelconf

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"strings"
)

// A file that is mounted by itself cannot be replaced by a rename, and nothing beside it is sure
// to be writable or to outlast the container. It is therefore overwritten, and carries its own
// journal meanwhile. A save has three steps, each of which waits for the disk:
//
//  1. Append the journal: a comment that holds the whole new text, with a checksum.
//  2. Write the new text over the old.
//  3. Cut the journal off.
//
// A crash in step 1 leaves the old text whole. A later crash leaves the journal whole.

// journalMark starts each line of a journal.
const journalMark = "\n#sentinel-proxy-journal "

// storage is what overwrite needs of a file. Tests give it one that fails halfway.
type storage interface {
	io.WriterAt
	io.Seeker
	Truncate(size int64) error
	Sync() error
}

// overwrite makes the three steps.
func overwrite(file storage, text string) error {
	oldSize, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	// The first line only shows where the old text ends. The blank lines after it keep the line
	// that matters out of the reach of a longer new text.
	journal := journalMark + strings.Repeat("\n", max(0, len(text)-int(oldSize)))
	recordOffset := int(oldSize) + len(journal)
	journal += journalRecord(recordOffset, []byte(text))
	if err := writeAndSync(file, journal, oldSize); err != nil {
		return errors.Join(err, file.Truncate(oldSize))
	}
	// Blank lines wipe out the rest of a longer old text, so that stock can load the file from here on.
	if err := writeAndSync(file, text+strings.Repeat("\n", recordOffset-len(text)), 0); err != nil {
		return err
	}
	if err := file.Truncate(int64(len(text))); err != nil {
		return err
	}
	return file.Sync()
}

func writeAndSync(file storage, data string, offset int64) error {
	if _, err := file.WriteAt([]byte(data), offset); err != nil {
		return err
	}
	return file.Sync()
}

// journalRecord returns the line that holds the text. It names its own offset in the file, so that
// it no longer counts once somebody has added or removed text before it.
func journalRecord(offset int, text []byte) string {
	return fmt.Sprintf("%s%d %08x %s", journalMark, offset, crc32.ChecksumIEEE(text), base64.StdEncoding.EncodeToString(text))
}

// recoverText returns what a file is meant to hold, given that a crash may have left journals in it.
func recoverText(data []byte) []byte {
	pieces := bytes.Split(data, []byte(journalMark))
	text, offset := pieces[0], len(pieces[0])
	// outside is the file without its journals.
	outside := bytes.Clone(pieces[0])
	for _, piece := range pieces[1:] {
		line, following, _ := bytes.Cut(piece, []byte("\n"))
		if saved, whole := readRecord(offset, line); whole {
			text = saved
		}
		// Settings after a journal were added since the crash, by hand or by a stock Sentinel.
		// The journal is then the older version.
		if !isDebris(following) {
			outside = append(append(outside, '\n'), following...)
			text = outside
		}
		offset += len(journalMark) + len(piece)
	}
	return text
}

// isDebris reports whether text holds only blank lines, and marks that a crash cut short.
func isDebris(text []byte) bool {
	for line := range bytes.SplitSeq(text, []byte("\n")) {
		if !strings.HasPrefix(journalMark[1:], string(line)) {
			return false
		}
	}
	return true
}

// readRecord returns the text in a journal's line, given without its mark.
func readRecord(offset int, line []byte) (text []byte, whole bool) {
	encoded := line[bytes.LastIndexByte(line, ' ')+1:]
	text, err := base64.StdEncoding.AppendDecode(nil, encoded)
	return text, err == nil && journalRecord(offset, text) == journalMark+string(line)
}
