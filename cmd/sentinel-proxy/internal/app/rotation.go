package app

import (
	"path/filepath"
	"reflect"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/digest"
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
)

// RotationInterval is how often TakeUpRotatedFiles should be called.
const RotationInterval = 2 * time.Second

// files remembers what the running configuration was read from.
type files struct {
	// loaded is that configuration before it was fitted to the system.
	loaded config.Config
	// configuration and certificates sum up the contents of those files.
	configuration, certificates digest.Sum
	// complaint is the last error that a rotation has logged.
	complaint string
}

func certificatesOf(cfg config.Config) digest.Sum {
	var paths []string
	for _, t := range []*config.ServerTLS{cfg.Proxy.TLS, cfg.Sentinel.TLS} {
		if t != nil {
			paths = append(append(paths, t.CertFile, t.KeyFile), filepath.SplitList(t.ClientCAFile)...)
		}
	}
	if t := cfg.RedisTLS; t != nil {
		paths = append(append(paths, t.CertFile, t.KeyFile), filepath.SplitList(t.CAFile)...)
	}
	return digest.Of(paths...)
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

// withNewSecrets loads the configuration again, for the secret files that it names. It returns the running one if
// the configuration itself has been edited, even during the load, or cannot be read twice.
func (f *files) withNewSecrets(source config.Source) (config.Config, error) {
	if sentinelconf.HasReadPipe() || f.loaded.Stock != nil || digest.Of(source.File) != f.configuration {
		return f.loaded, nil
	}
	next, err := source.Load()
	if digest.Of(source.File) != f.configuration {
		return f.loaded, nil
	}
	return next, err
}
