package rig

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
)

const probeTimeout = 5 * time.Second

// Settle waits until there is exactly one master, both replicas follow it, and every proxy and
// Sentinel agrees and could fail over again. It returns that master.
func (d *Deployment) Settle() (master *Node) {
	d.t.Helper()
	redistest.Eventually(d.t, func() (err error) {
		master, err = d.soleMaster()
		if err != nil {
			return err
		}
		for _, p := range d.Proxies {
			err = errors.Join(err, d.proxyAgrees(p, master))
		}
		for _, stock := range d.Stock {
			err = errors.Join(err, d.stockAgrees(stock, master))
		}
		return err
	})
	return master
}

// AwaitSoleMaster is Settle for the nodes alone.
func (d *Deployment) AwaitSoleMaster() {
	d.t.Helper()
	redistest.Eventually(d.t, func() error {
		_, err := d.soleMaster()
		return err
	})
}

func (d *Deployment) soleMaster() (*Node, error) {
	ctx, cancel := context.WithTimeout(d.t.Context(), probeTimeout)
	defer cancel()
	var masters []*Node
	infos := map[*Node]map[string]string{}
	for _, n := range d.Nodes {
		info, err := n.Server.Info(ctx, "replication", "persistence")
		if err != nil {
			return nil, err
		}
		if info["aof_rewrite_in_progress"] != "0" || info["aof_rewrite_scheduled"] != "0" {
			return nil, fmt.Errorf("%s does not have its data on disk yet", n.Public)
		}
		infos[n] = info
		if info["role"] == "master" {
			masters = append(masters, n)
		}
	}
	if len(masters) != 1 {
		return nil, fmt.Errorf("there are %d masters", len(masters))
	}
	master := masters[0]
	for _, n := range d.Replicas(master) {
		info := infos[n]
		followed := net.JoinHostPort(info["master_host"], info["master_port"])
		if followed != master.Public || info["master_link_status"] != "up" || info["master_replid"] != infos[master]["master_replid"] {
			return nil, fmt.Errorf("%s is not in step with %s: its link to %s is %s", n.Public, master.Public, followed, info["master_link_status"])
		}
	}
	return master, nil
}

func (d *Deployment) proxyAgrees(p *Proxy, master *Node) error {
	report, err := status.Fetch(d.t.Context(), p.AdminAddr)
	if err != nil {
		return err
	}
	m := report.Masters[0]
	unfit := func(n status.Node) bool {
		return n.Down || n.NotPromotable != "" || (!n.InPool && d.Reads != config.ReadsMaster)
	}
	if m.State == "up" && !m.FailingOver && !report.Tilt && m.Quorum.Usable == d.voters() &&
		len(m.Nodes) == nodeCount && m.Nodes[0].Address == master.Public && !slices.ContainsFunc(m.Nodes[1:], unfit) {
		return nil
	}
	var text strings.Builder
	_ = report.WriteText(&text)
	return fmt.Errorf("%s has not settled on %s:\n%s", p.Name, master.Public, &text)
}

func (d *Deployment) stockAgrees(stock *Member, master *Node) error {
	view, err := d.Ask(stock, "SENTINEL", "MASTER", MasterName)
	if err != nil {
		return err
	}
	field := func(name string) string { return string(view.Field(name).Text()) }
	got := fmt.Sprintf("%s:%s %s, %s replicas, %s peers", field("ip"), field("port"), field("flags"), field("num-slaves"), field("num-other-sentinels"))
	if want := fmt.Sprintf("%s master, %d replicas, %d peers", master.Public, nodeCount-1, d.voters()-1); got != want {
		return fmt.Errorf("%s has %s; want %s", stock.Name, got, want)
	}
	return nil
}

// AwaitView waits until a proxy's report on the master meets a condition.
func (d *Deployment) AwaitView(p *Proxy, what string, condition func(status.Master) bool) (view status.Master) {
	d.t.Helper()
	redistest.Eventually(d.t, func() error {
		report, err := status.Fetch(d.t.Context(), p.AdminAddr)
		if err != nil {
			return err
		}
		view = report.Masters[0]
		if !condition(view) {
			return fmt.Errorf("%s is still waiting for %s: %+v", p.Name, what, view)
		}
		return nil
	})
	return view
}

// View returns a proxy's report on the master.
func (d *Deployment) View(p *Proxy) status.Master {
	d.t.Helper()
	return d.AwaitView(p, "a report", func(status.Master) bool { return true })
}

// AwaitSuccessor waits until each of the proxies serves from another master than former, and
// returns the last one's.
func (d *Deployment) AwaitSuccessor(former *Node, proxies ...*Proxy) (successor *Node) {
	d.t.Helper()
	for _, p := range proxies {
		view := d.AwaitView(p, "a successor to "+former.Public, func(m status.Master) bool {
			return m.State == "up" && m.Nodes[0].Address != former.Public
		})
		successor = d.NodeAt(view.Nodes[0].Address)
	}
	return successor
}

// AwaitPromotion waits until another node than former is master, and returns it. It asks only the
// other nodes, so it works while former is silent, and whoever the voters are.
func (d *Deployment) AwaitPromotion(former *Node) (successor *Node) {
	d.t.Helper()
	redistest.WaitFor(d.t, "a successor to "+former.Public, func() bool {
		for _, successor = range d.Replicas(former) {
			if info, _ := successor.Server.Info(d.t.Context(), "replication"); info["role"] == "master" {
				return true
			}
		}
		return false
	})
	return successor
}

// ReplicaReads returns how many reads the proxies have sent to the nodes that are now replicas.
func (d *Deployment) ReplicaReads() (total uint64) {
	d.t.Helper()
	for _, p := range d.Proxies {
		for _, n := range d.View(p).Nodes[1:] {
			total += n.Reads
		}
	}
	return total
}

// Proven returns how many lost writes the running proxies have replayed, or answered from proof.
func (d *Deployment) Proven() (total uint64) {
	d.t.Helper()
	for _, p := range d.Proxies {
		traffic := d.View(p).Traffic
		total += traffic.Replayed + traffic.Recovered
	}
	return total
}

// CacheHits returns how many reads the running proxies have answered themselves.
func (d *Deployment) CacheHits() (total uint64) {
	d.t.Helper()
	for _, p := range d.Proxies {
		total += d.View(p).Traffic.CacheHits
	}
	return total
}
