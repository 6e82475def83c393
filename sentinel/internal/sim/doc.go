// Package sim holds tests that run the Sentinel's real core on a simulated clock, network, disk
// and Redis. It calls nothing but the core. A seed decides everything, so a failure is replayed with
//
//	go test ./sentinel/internal/sim -run TestRandomFaults -first SEED -seeds 1 -v
package sim
