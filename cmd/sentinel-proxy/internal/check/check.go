// Package check looks for what would make a deployment fail later. It changes nothing, and the
// quorum never learns of it.
// It owns its own short connections to nodes and voters, and calls the same validation as a start.
package check

import (
	"context"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/sentinel-proxy/sentinel-proxy/config"
)

// concurrentMasters bounds the masters, and so the connections, that are examined at once.
const concurrentMasters = 32

// Severity says how much a finding matters.
type Severity string

// The severities.
const (
	OK      Severity = "ok"
	Warning Severity = "warning"
	// Problem means that the process would not start, or that a failover would not work.
	Problem Severity = "problem"
)

// Finding is one observation.
type Finding struct {
	Severity Severity
	// Master is empty for a finding about the whole process.
	Master string
	What   string
	// Fix says what to do. It is empty when all is well.
	Fix string
}

// Run examines the configuration and its files and, if live is set, the running nodes and voters.
func Run(ctx context.Context, cfg config.Config, live bool) []Finding {
	general := new(report)
	setup := examineFiles(general, cfg)
	examineSettings(general, cfg)
	if !live || setup == nil {
		return general.findings
	}
	perMaster := make([][]Finding, len(cfg.Masters))
	var group errgroup.Group
	group.SetLimit(concurrentMasters)
	for i, master := range cfg.Masters {
		group.Go(func() error {
			d := setup.deployment(cfg, master)
			d.examine(ctx)
			perMaster[i] = d.findings
			return nil
		})
	}
	_ = group.Wait()
	return append(general.findings, slices.Concat(perMaster...)...)
}

type report struct {
	master   string
	findings []Finding
}

func (r *report) add(severity Severity, fix, format string, args ...any) {
	finding := Finding{Severity: severity, Master: r.master, What: fmt.Sprintf(format, args...), Fix: fix}
	if !slices.Contains(r.findings, finding) {
		r.findings = append(r.findings, finding)
	}
}
