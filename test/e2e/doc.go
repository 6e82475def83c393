// Package e2e tests the binary as its users run it, against real Redis processes.
package e2e
