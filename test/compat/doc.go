// Package compat tests the binary in the place of redis-sentinel: against a stock Sentinel, on its
// files, and with its clients.
package compat
