package check

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"maps"
	"net"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/nodeconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
)

// maxHops bounds the way from an address that is a replica to its master.
const maxHops = 8

// The settings to correct when a login is refused.
const (
	nodeCredentials = "the master's username and password"
	peerCredentials = "sentinel.peer_password or, without one, sentinel.password"
)

// deployment is the examination of one master with its replicas and voters.
type deployment struct {
	report
	sentinel config.Sentinel
	settings config.Master
	// ownID is empty if this process has never run.
	ownID       string
	nodeDialer  remote.Dialer
	peerDialer  remote.Dialer
	knownPeers  []string
	knownNodes  []string
	connections []*remote.Client
}

// node is a Redis server that answered INFO.
type node struct {
	addr   string
	client *remote.Client
	info   redisconn.Info
	clock  nodeconf.Clock
}

func (s *setup) deployment(cfg config.Config, m config.Master) *deployment {
	state, own := s.saved.State, cfg.Sentinel
	own.AnnounceHost = cmp.Or(own.AnnounceHost, state.AnnounceIP)
	d := &deployment{report: report{master: m.Name}, sentinel: own, ownID: state.MyID, knownPeers: slices.Clone(m.Sentinels)}
	if saved := state.Master(m.Name); saved != nil {
		d.adopt(&m, saved)
	}
	d.settings = m
	d.nodeDialer = remote.Dialer{TLS: s.tls, Username: m.Username, Password: m.Password}
	d.peerDialer = remote.Dialer{
		TLS:      s.tls,
		Username: cmp.Or(own.PeerUsername, state.SentinelUser),
		Password: cmp.Or(own.PeerPassword, config.Secret(state.SentinelPass), own.Password, config.Secret(s.saved.Server.RequirePass)),
	}
	return d
}

// adopt takes from the state file what a starting process would.
func (d *deployment) adopt(m *config.Master, saved *sentinelconf.Master) {
	m.Address = saved.Addr.String()
	if !m.Named.Has(config.SettingPassword) {
		m.Username, m.Password = saved.AuthUser, config.Secret(saved.AuthPass)
	}
	if !m.Named.Has(config.SettingRenamedCommands) {
		m.RenamedCommands = saved.RenamedCommands
	}
	for _, peer := range saved.Peers {
		d.knownPeers = append(d.knownPeers, peer.Addr.String())
	}
	for _, replica := range saved.Replicas {
		d.knownNodes = append(d.knownNodes, replica.String())
	}
}

func (d *deployment) examine(ctx context.Context) {
	defer func() {
		for _, client := range d.connections {
			client.Close()
		}
	}()
	master := d.findMaster(ctx)
	if master == nil {
		return
	}
	d.add(OK, "", "%s is the master (%s)", master.addr, master.version())
	nodes := append([]*node{master}, d.examineReplicas(ctx, master)...)
	for _, n := range nodes {
		d.examinePermissions(ctx, n)
	}
	d.examineNodeSettings(nodes)
	d.examineUsers(nodes)
	d.examineVoters(ctx, master)
	d.examineOwnAddress(ctx, nodes)
}

func (d *deployment) dial(ctx context.Context, dialer remote.Dialer, addr string) (*remote.Client, error) {
	client, err := dialer.Dial(ctx, addr)
	if err == nil {
		d.connections = append(d.connections, client)
	}
	return client, err
}

// named returns a command as the nodes know it.
func (d *deployment) named(args ...string) []string {
	return append([]string{cmp.Or(d.settings.RenamedCommands[args[0]], args[0])}, args[1:]...)
}

func (d *deployment) findMaster(ctx context.Context) *node {
	addr := cmp.Or(d.askPeersForMaster(ctx), d.settings.Address)
	if addr == "" {
		d.add(Problem, "correct the master's name, its sentinels or the password for them", "no Sentinel says where the master is")
		return nil
	}
	for range maxHops {
		n := d.openNode(ctx, addr, Problem)
		if n == nil || n.info.IsMaster() {
			return n
		}
		addr = n.info.MasterAddr()
	}
	d.add(Problem, "run REPLICAOF NO ONE on the node with the newest data", "the nodes replicate each other in a circle")
	return nil
}

func (d *deployment) askPeersForMaster(ctx context.Context) string {
	for _, peer := range d.knownPeers {
		client, err := d.dial(ctx, d.peerDialer, peer)
		var addr string
		if err == nil {
			addr, err = client.MasterAddr(d.master)
			if err == nil {
				return addr
			}
		}
		if slices.Contains(d.settings.Sentinels, peer) {
			d.add(Warning, advice(err, peerCredentials), "Sentinel %s cannot be asked: %v", peer, err)
		}
	}
	return ""
}

func (d *deployment) openNode(ctx context.Context, addr string, ifAbsent Severity) *node {
	client, err := d.dial(ctx, d.nodeDialer, addr)
	var text []byte
	asked := time.Now()
	if err == nil {
		reply, infoErr := client.Do(d.named("INFO")...)
		text, err = reply.Text(), infoErr
	}
	if err != nil {
		if _, answered := errors.AsType[remote.ReplyError](err); answered {
			ifAbsent = Problem
		}
		d.add(ifAbsent, advice(err, nodeCredentials), "node %s cannot be used: %v", addr, err)
		return nil
	}
	n := &node{addr: addr, client: client, info: text, clock: nodeconf.ReadClock(text, asked)}
	if mode := n.info.Text("redis_mode") + n.info.Text("server_mode"); mode != "standalone" && mode != "" {
		d.add(Problem, "give a standalone Redis as address, and Sentinels as sentinels", "%s runs in %s mode", addr, mode)
		return nil
	}
	return n
}

// advice says what to do about a failed connection.
func advice(err error, credentials string) string {
	_, badCertificate := errors.AsType[*tls.CertificateVerificationError](err)
	_, cannotConnect := errors.AsType[*net.OpError](err)
	switch {
	case remote.Refused(err, "NOAUTH", "WRONGPASS"):
		return "correct " + credentials
	case remote.Refused(err, "NOPERM"):
		return "grant the command to this user with ACL SETUSER"
	case remote.Refused(err, "DENIED"):
		return "set a password on it, or turn its protected mode off"
	case badCertificate:
		return "correct redis_tls.ca_file or redis_tls.server_name, or the server's certificate"
	case cannotConnect:
		return "start it, or correct its address, the firewall or [redis_tls]"
	default:
		return "check the address, the master's name, and that both sides agree on TLS"
	}
}

func (d *deployment) examineReplicas(ctx context.Context, master *node) []*node {
	addrs := slices.AppendSeq(slices.Clone(d.knownNodes), maps.Keys(master.info.ReplicaOffsets()))
	slices.Sort(addrs)
	var replicas []*node
	seen := map[string]bool{master.info.Text("run_id"): true}
	promotable := 0
	for _, addr := range slices.Compact(addrs) {
		n := d.openNode(ctx, addr, Warning)
		if n == nil || seen[n.info.Text("run_id")] {
			continue
		}
		seen[n.info.Text("run_id")] = true
		replicas = append(replicas, n)
		if d.examineReplica(n, master) {
			promotable++
		}
	}
	if promotable == 0 {
		d.add(Problem, "attach a replica with REPLICAOF, with a replica-priority above 0 and a replica-announce-ip and -port that can be reached",
			"no replica could take over")
	}
	if acks := d.settings.WriteAcks; acks > 0 && acks >= len(replicas) {
		d.add(Problem, "add replicas or lower write_acks",
			"write_acks is %d, and of %d replicas too few would be left after a failover", acks, len(replicas))
	}
	return replicas
}

func (d *deployment) examineReplica(n, master *node) (promotable bool) {
	switch {
	case n.info.IsMaster():
		d.add(Warning, "a running voter demotes it; if it belongs elsewhere, use SENTINEL FORGET", "%s is a second master", n.addr)
	case !n.info.IsLinked() || n.info.Text("master_replid") != master.info.Text("master_replid"):
		d.add(Warning, "wait for its sync, or read its log; a wrong masterauth is a common cause", "replica %s is not in sync", n.addr)
	case n.info.Text("slave_priority") == "0":
		d.add(OK, "", "replica %s is in sync, and is never promoted (replica-priority 0)", n.addr)
	default:
		d.add(OK, "", "replica %s is in sync and can take over", n.addr)
		return true
	}
	return false
}
