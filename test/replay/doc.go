// Package replay measures what a crash costs the writes that are in flight, at the default settings and
// with each node on a host of its own. `make test-replay` runs it, and docs/replay.md has the figures.
package replay
