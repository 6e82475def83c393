package app

import (
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
)

// RotationInterval is how often TakeUpRotatedFiles should be called.
const RotationInterval = 2 * time.Second

type digest [sha256.Size]byte

// files remembers what the running configuration was read from.
type files struct {
	// loaded is that configuration before it was fitted to the system.
	loaded config.Config
	// configuration and certificates sum up the contents of those files.
	configuration, certificates digest
	// complaint is the last error that a rotation has logged.
	complaint string
}

// digestOf takes paths of files or directories, which may be joined as in $PATH.
func digestOf(paths ...string) (sum digest) {
	hash := sha256.New()
	for _, joined := range paths {
		for _, path := range filepath.SplitList(joined) {
			inside, _ := filepath.Glob(filepath.Join(path, "*"))
			for _, name := range append(inside, path) {
				addFile(hash, name)
			}
		}
	}
	return digest(hash.Sum(sum[:0]))
}

// addFile leaves out what is no regular file: a pipe could be read only once.
func addFile(hash io.Writer, name string) {
	if info, err := os.Stat(name); err == nil && info.Mode().IsRegular() {
		content, _ := os.ReadFile(name)
		fmt.Fprintf(hash, "%d:%s", len(content), content)
	}
}

func certificatesOf(cfg config.Config) digest {
	var paths []string
	for _, t := range []*config.ServerTLS{cfg.Proxy.TLS, cfg.Sentinel.TLS} {
		if t != nil {
			paths = append(paths, t.CertFile, t.KeyFile, t.ClientCAFile)
		}
	}
	if t := cfg.RedisTLS; t != nil {
		paths = append(paths, t.CertFile, t.KeyFile, t.CAFile)
	}
	return digestOf(paths...)
}

// TakeUpRotatedFiles applies secret and certificate files that have changed. An edit of the configuration
// itself waits for Reload, and so do the secrets until then. Calls must not overlap with those of Reload.
func (p *Process) TakeUpRotatedFiles(source config.Source) {
	f := &p.files
	next, err := f.withNewSecrets(source)
	if err == nil && certificatesOf(next) == f.certificates && reflect.DeepEqual(next, f.loaded) {
		return
	}
	if err == nil {
		err = p.apply(next)
	}
	switch {
	case err == nil:
		f.complaint = ""
		p.log.Info("took up changed secret or certificate files")
	case err.Error() != f.complaint:
		// A key and its certificate may be replaced one after the other, so the next try may succeed.
		f.complaint = err.Error()
		p.log.Warn("cannot take up changed secret or certificate files; the old ones stay in use", "error", err)
	}
}

func (f *files) withNewSecrets(source config.Source) (config.Config, error) {
	if sentinelconf.HasReadPipe() || f.loaded.Stock != nil || digestOf(source.File) != f.configuration {
		return f.loaded, nil
	}
	next, err := source.Load()
	if digestOf(source.File) != f.configuration {
		return f.loaded, nil
	}
	return next, err
}
