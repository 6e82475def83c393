package sentinelconf

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFileSize = 64 << 20

// ReadText returns the text of a file as Decode does, and as the last save meant it if that was cut
// short. The error for a missing file matches fs.ErrNotExist.
func ReadText(path string) (string, error) {
	data, err := readSettled(path)
	if err != nil {
		return "", err
	}
	text, err := Decode(recoverText(data))
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// readSettled reads a file until it gets the same bytes twice. Otherwise `check` could see half of
// a save that a running process makes in place.
func readSettled(path string) ([]byte, error) {
	const maxRereads = 8
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	var data []byte
	for range 1 + maxRereads {
		earlier := data
		data, err = io.ReadAll(io.LimitReader(file, maxFileSize+1))
		if err != nil {
			return nil, err
		}
		if len(data) > maxFileSize {
			return nil, fmt.Errorf("%s: larger than %d MiB, so not a configuration file", path, maxFileSize>>20)
		}
		if bytes.Equal(data, earlier) || !rewind(file) {
			break
		}
	}
	return data, nil
}

// rewind reports false for what can be read only once, such as a pipe.
func rewind(file *os.File) bool {
	_, err := file.Seek(0, io.SeekStart)
	if err != nil {
		readPipe.Store(true)
	}
	return err == nil
}

// readPipe is global because it is the process that has used a pipe up.
var readPipe atomic.Bool

// HasReadPipe reports whether ReadText has read something that cannot be read again. Trying might never end.
func HasReadPipe() bool { return readPipe.Load() }

// Decode takes a file as an editor saved it, in UTF-8 or UTF-16, with or without a byte order
// mark, and returns UTF-8 with "\n" line ends. Bytes that are not valid UTF-8 pass unchanged,
// because a password may hold any.
func Decode(data []byte) (string, error) {
	text := string(data)
	if utf16 := detectUTF16(data); utf16 != nil {
		if len(data)%2 != 0 {
			return "", errors.New("UTF-16 text that ends in the middle of a character")
		}
		decoded, _, err := transform.String(utf16.NewDecoder(), text)
		if err != nil {
			return "", fmt.Errorf("decoding UTF-16: %w", err)
		}
		text = decoded
	}
	if strings.Contains(text, "\x00") {
		return "", errors.New("not a text file: it holds a zero byte")
	}
	text = strings.TrimPrefix(text, "\ufeff")
	if !strings.Contains(text, "\n") {
		return strings.ReplaceAll(text, "\r", "\n"), nil
	}
	return strings.ReplaceAll(text, "\r\n", "\n"), nil
}

// detectUTF16 goes by the byte order mark, or else by the first character, which is ASCII in any
// configuration file.
func detectUTF16(data []byte) encoding.Encoding {
	switch {
	case len(data) < 2:
		return nil
	case data[0] == 0xff && data[1] == 0xfe, data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0 && data[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// Join returns one line that Redis splits into exactly these words, whatever bytes they hold.
func Join(words ...string) string {
	var line strings.Builder
	for i, word := range words {
		if i > 0 {
			line.WriteByte(' ')
		}
		writeWord(&line, word)
	}
	return line.String()
}

func writeWord(line *strings.Builder, word string) {
	special := func(r rune) bool { return r <= ' ' || r > '~' || r == '"' || r == '\'' || r == '\\' }
	if word != "" && !strings.ContainsFunc(word, special) {
		line.WriteString(word)
		return
	}
	line.WriteByte('"')
	for _, c := range []byte(word) {
		switch {
		case c == '"' || c == '\\':
			line.WriteByte('\\')
			line.WriteByte(c)
		case c < ' ' || c > '~':
			fmt.Fprintf(line, `\x%02x`, c)
		default:
			line.WriteByte(c)
		}
	}
	line.WriteByte('"')
}
