//go:build !linux

package throughput

import "time"

// Other systems have no portable way to watch another process, so those figures are left out.

func (pids) cpu() (time.Duration, bool) { return 0, false }

func (pids) memory() (int64, bool) { return 0, false }

func listeners(string) pids { return nil }
