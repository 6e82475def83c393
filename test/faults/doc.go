// Package faults holds the seeded fault test: it kills, freezes, restarts and parts real processes
// under load, and checks what the clients saw. docs/testing.md has the method and the figures.
package faults
