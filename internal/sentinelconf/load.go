package sentinelconf

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

const (
	// extraMark starts a comment that holds one entry of a master's Extra.
	extraMark       = "#sentinel-proxy"
	maxIncludeDepth = 8
)

// File is a loaded sentinel.conf. Its fields are as they were read: Save does not change them.
type File struct {
	// Path is absolute, so that it survives a change of directory.
	Path   string
	Server Server
	State  State
	// Warnings names each line that has no effect, as "file:line: reason".
	Warnings []string

	mu sync.Mutex
	// text is the last known content, from which Save restores a file that was deleted.
	text     string
	replaced map[string][][]string
}

// Load reads the file at path. Each override is one more line, as given on stock's command line.
// The error for a missing file matches fs.ErrNotExist.
func Load(path string, overrides ...string) (*File, error) {
	text, err := ReadText(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, text, overrides...)
}

// Parse is Load for text that has been read and decoded. With no text it gives a new File, which
// the first Save creates.
func Parse(path, text string, overrides ...string) (*File, error) {
	absolute, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	p := parser{file: &File{Path: absolute, Server: defaultServer(), text: text}}
	if err := p.read(path, text, 0); err != nil {
		return nil, err
	}
	if err := p.read("command line", strings.Join(overrides, "\n"), 0); err != nil {
		return nil, err
	}
	if err := p.checkServer(path); err != nil {
		return nil, err
	}
	if err := p.applySentinelLines(); err != nil {
		return nil, err
	}
	return p.file, nil
}

// directive is one line. Its name is in lower case, and lacks a leading "sentinel".
type directive struct {
	source string
	line   int
	name   string
	args   []string
}

func (d directive) blame(err error) error {
	return fmt.Errorf("%s:%d: %.64q: %w", d.source, d.line, d.name, err)
}

type parser struct {
	file *File
	// sentinelLines wait until all are read, because they apply in any order.
	sentinelLines []directive
	extras        [][]string
	// unmetTLS holds the demands on TLS that cannot be met, which matter only if TLS is used.
	unmetTLS []error
}

func (p *parser) warn(d directive, reason string) {
	p.file.Warnings = append(p.file.Warnings, d.blame(errors.New(reason)).Error())
}

func (p *parser) read(source, text string, depth int) error {
	for i, line := range strings.Split(text, "\n") {
		words, err := splitLine(line)
		if err != nil {
			return fmt.Errorf("%s:%d: %w", source, i+1, err)
		}
		if len(words) == 0 {
			continue
		}
		d := directive{source: source, line: i + 1, name: strings.ToLower(words[0]), args: words[1:]}
		if err := p.take(d, depth); err != nil {
			return err
		}
	}
	return nil
}

// splitLine returns no words for a blank line or an ordinary comment.
func splitLine(line string) ([]string, error) {
	line = strings.Trim(line, " \t\r")
	isComment := strings.HasPrefix(line, "#")
	if isComment && !strings.HasPrefix(line, extraMark+" ") {
		return nil, nil
	}
	words, ok := resp.SplitArgs(line)
	switch {
	case isComment && !isExtra(words):
		return nil, nil
	case !ok:
		return nil, errors.New("unbalanced quotes")
	}
	return words, nil
}

func isExtra(words []string) bool {
	return len(words) == 5 && words[1] == "master"
}

func (p *parser) take(d directive, depth int) error {
	switch {
	case d.name == extraMark:
		p.extras = append(p.extras, d.args[1:])
	case d.name == "include":
		return p.include(d, depth)
	case d.name == "sentinel" && len(d.args) == 0:
		// This is how stock reads its --sentinel flag.
	case d.name == "sentinel":
		d.name, d.args = canonicalName(d.args[0]), d.args[1:]
		if d.name == "monitor" && depth > 0 {
			return d.blame(errors.New("must be in the main file, where a failover can rewrite it"))
		}
		p.sentinelLines = append(p.sentinelLines, d)
	default:
		if err := p.applyServerLine(d); err != nil {
			return d.blame(err)
		}
	}
	return nil
}

func (p *parser) include(d directive, depth int) error {
	if len(d.args) != 1 {
		return d.blame(errArgumentCount)
	}
	if depth == maxIncludeDepth {
		return d.blame(errors.New("files include each other in a loop"))
	}
	paths := []string{p.file.Server.Resolve(d.args[0])}
	if strings.ContainsAny(d.args[0], "*?[") {
		matches, err := filepath.Glob(paths[0])
		if err != nil {
			return d.blame(err)
		}
		paths = matches
	}
	for _, path := range paths {
		text, err := ReadText(path)
		if err != nil {
			// Not wrapped: callers take fs.ErrNotExist to mean that the main file is missing.
			return d.blame(errors.New(err.Error()))
		}
		if err := p.read(path, text, depth+1); err != nil {
			return err
		}
	}
	return nil
}

// Resolve returns a path from the file as seen from Dir. An empty path stays empty.
func (s *Server) Resolve(path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(s.Dir, path)
}
