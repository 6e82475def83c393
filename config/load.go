package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
)

const defaultMasterName = "mymaster"

// Source says where a configuration comes from.
type Source struct {
	// File is a TOML file or a sentinel.conf, told apart by its content. It may be empty.
	File string
	// Overrides are "key=value" settings that win over the file, such as "admin.listen=:9640".
	// "master.reads=master" applies to every master, "master.orders.reads=master" to one.
	Overrides []string
	// Directives are further lines of a sentinel.conf.
	Directives []string
}

// Load reads a TOML file or a sentinel.conf.
func Load(path string) (Config, error) { return Source{File: path}.Load() }

// Load reads and validates the configuration. An error names every fault that was found.
func (s Source) Load() (Config, error) {
	b := builder{cfg: Default(), origin: s.File}
	if err := b.readFile(s); err != nil {
		return Config{}, err
	}
	b.origin = "command line"
	for _, override := range s.Overrides {
		b.override(override)
	}
	if len(b.faults) == 0 {
		if s.File != "" {
			b.origin = s.File
		}
		b.finish()
	}
	if err := errors.Join(b.faults...); err != nil {
		return Config{}, err
	}
	return b.cfg, nil
}

// builder gathers a Config and the faults found on the way.
type builder struct {
	cfg    Config
	origin string
	faults []error
}

func (b *builder) fault(key string, err error) {
	if err != nil {
		b.faults = append(b.faults, fmt.Errorf("%s: %s: %w", b.origin, key, err))
	}
}

func (b *builder) readFile(s Source) error {
	var text string
	if s.File != "" {
		var err error
		text, err = sentinelconf.ReadText(s.File)
		if err != nil {
			return err
		}
		if !isTOML(s.File, text) {
			return b.readStock(s.File, text, s.Directives)
		}
	}
	if len(s.Directives) > 0 {
		name, _, _ := strings.Cut(s.Directives[0], " ")
		return fmt.Errorf("--%s applies only to a sentinel.conf", name)
	}
	return b.readTOML(text)
}

var tomlLine = regexp.MustCompile(`(?m)^\s*(\[.*\]|[\w.-]+[ \t]*=)`)

func isTOML(path, text string) bool {
	return strings.EqualFold(filepath.Ext(path), ".toml") || tomlLine.MatchString(text)
}

func (b *builder) override(assignment string) {
	key, value, ok := strings.Cut(assignment, "=")
	if !ok {
		b.fault(key, errors.New("lacks a value; write key=value"))
		return
	}
	key = strings.TrimSpace(key)
	rest, isMaster := strings.CutPrefix(key, "master.")
	var name string
	if dot := strings.LastIndex(rest, "."); isMaster && dot >= 0 {
		name, rest = rest[:dot], rest[dot+1:]
	}
	if b.cfg.Stock != nil && stockDecides(isMaster, rest) {
		b.fault(key, errors.New("belongs in the sentinel.conf"))
		return
	}
	if isMaster {
		b.overrideMasters(name, rest, value)
		return
	}
	path := strings.Split(key, ".")
	nested := table{path[len(path)-1]: value}
	for i := len(path) - 2; i >= 0; i-- {
		nested = table{path[i]: nested}
	}
	b.apply("", b.topKeys(), nested)
}

func (b *builder) overrideMasters(name, key, value string) {
	if len(b.cfg.Masters) == 0 && b.cfg.Stock == nil {
		b.cfg.Masters = []Master{DefaultMaster(defaultMasterName, "")}
	}
	found := false
	for i := range b.cfg.Masters {
		if m := &b.cfg.Masters[i]; name == "" || name == m.Name {
			found = true
			b.apply(m.label(), b.masterKeys(m), table{key: value})
		}
	}
	if !found {
		b.fault("master."+key, fmt.Errorf("no master is named %q", name))
	}
}

// label is how messages begin the keys of this master.
func (m *Master) label() string { return fmt.Sprintf("master %q: ", m.Name) }
