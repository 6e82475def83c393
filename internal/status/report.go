// Package status is the documents served at /status and /top, which the live page and the terminal both show.
// It owns their JSON names and their text form, and knows neither the Sentinel nor the proxy.
package status

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
)

const (
	fetchTimeout  = 5 * time.Second
	maxReportSize = 64 << 20
)

// Report is what one process sees. Its JSON names are a promise to users.
type Report struct {
	Version       string   `json:"version"`
	UptimeSeconds float64  `json:"uptime_seconds"`
	Ready         bool     `json:"ready"`
	ID            string   `json:"id"`
	Role          string   `json:"role"`
	Epoch         uint64   `json:"epoch"`
	Tilt          bool     `json:"tilt"`
	Masters       []Master `json:"masters"`
	// Top is true if /top is served.
	Top bool `json:"top"`
	// Events are oldest first.
	Events []Event `json:"events"`
}

// Master is one monitored master with its replicas and voters.
type Master struct {
	Name   string   `json:"name"`
	Listen []string `json:"listen"`
	// State is unknown, up, down or fenced.
	State               string  `json:"state"`
	Epoch               uint64  `json:"epoch"`
	FailingOver         bool    `json:"failing_over"`
	Failovers           uint64  `json:"failovers"`
	LastFailoverSeconds float64 `json:"last_failover_seconds"`
	// Nodes begins with the master, once that is known.
	Nodes  []Node  `json:"nodes"`
	Quorum Quorum  `json:"quorum"`
	Alarms []Alarm `json:"alarms"`
	// Traffic is nil for a master that is monitored but not proxied.
	Traffic *Traffic `json:"traffic"`
}

// Node is one Redis server.
type Node struct {
	Address string `json:"address"`
	// Role is master or replica.
	Role          string `json:"role"`
	Down          bool   `json:"down"`
	InPool        bool   `json:"in_pool"`
	NotPromotable string `json:"not_promotable,omitempty"`
	// Refusal is the error with which the node answers this process, if it does.
	Refusal string `json:"refusal,omitempty"`
	// Differs says which of a replica's settings keeps it out of the pool, if any does.
	Differs string `json:"differs,omitempty"`
	// LagSeconds is nil where the lag is not known.
	LagSeconds *float64 `json:"lag_seconds"`
	Reads      uint64   `json:"reads"`
}

// Quorum describes the voters.
type Quorum struct {
	Voters int `json:"voters"`
	Usable int `json:"usable"`
	// Needed is how many voters a failover takes.
	Needed int `json:"needed"`
	// Peers are the voters other than this process.
	Peers []Peer `json:"peers"`
}

// Peer is another voter.
type Peer struct {
	ID      string `json:"id"`
	Address string `json:"address"`
	Down    bool   `json:"down"`
	Stock   bool   `json:"stock"`
}

// Alarm is a condition that needs an operator.
type Alarm struct {
	Kind   string `json:"kind"`
	Detail string `json:"detail"`
}

// Traffic counts what clients have sent. Clients and Held are of the moment, the rest since the start.
type Traffic struct {
	ReadMode  string `json:"read_mode"`
	Clients   int    `json:"clients"`
	Commands  uint64 `json:"commands"`
	Held      int    `json:"held"`
	Replayed  uint64 `json:"replayed"`
	Recovered uint64 `json:"recovered"`
	Uncertain uint64 `json:"uncertain"`
	Refused   uint64 `json:"refused"`
	CacheHits uint64 `json:"cache_hits"`
}

// Event is one of the Sentinel's events.
type Event struct {
	Time    time.Time `json:"time"`
	Name    string    `json:"name"`
	Payload string    `json:"payload"`
}

// Fetch asks the admin endpoint at addr, which is "host:port" or a URL.
func Fetch(ctx context.Context, addr string) (Report, error) {
	return fetch[Report](ctx, addr, "status")
}

func fetch[T Report | Top](ctx context.Context, addr, path string) (report T, err error) {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	if !strings.Contains(addr, "://") {
		addr = "http://" + addr
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, strings.TrimSuffix(addr, "/")+"/"+path, nil)
	if err != nil {
		return report, err
	}
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return report, fmt.Errorf("no admin endpoint answers: %w", err)
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusForbidden && path == "top" {
		return report, ErrTopOff
	}
	if response.StatusCode != http.StatusOK {
		return report, fmt.Errorf("%s answered %s", request.URL.Redacted(), response.Status)
	}
	if err := json.NewDecoder(io.LimitReader(response.Body, maxReportSize)).Decode(&report); err != nil {
		return report, fmt.Errorf("%s sent no %s: %w", request.URL.Redacted(), path, err)
	}
	return report, nil
}

// Serving counts the replicas that are in the read pool.
func (m Master) Serving() int {
	count := 0
	for _, node := range m.Nodes {
		if node.Role == "replica" && node.InPool {
			count++
		}
	}
	return count
}
