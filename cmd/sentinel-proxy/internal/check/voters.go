package check

import (
	"cmp"
	"context"
	"maps"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

const (
	// helloWait is a little over the two seconds between a voter's hellos.
	helloWait   = 2500 * time.Millisecond
	helloFields = 8
	maxVoters   = 100
)

// voter is what is known of the Sentinel at one address.
type voter struct {
	id string
	// announced is true if its hello was heard, which shows that it runs.
	announced bool
	// missed is true if a peer finds it down.
	missed bool
	// err is why it could not be asked.
	err    error
	asked  bool
	quorum int
}

type voters map[string]*voter

func (v voters) at(addr string) *voter {
	if v[addr] == nil {
		v[addr] = new(voter)
	}
	return v[addr]
}

func (d *deployment) examineVoters(ctx context.Context, master *node) {
	known := d.listenForHellos(ctx, master)
	for _, addr := range d.knownPeers {
		known.at(addr)
	}
	// Each voter that answers may name more.
	for range maxVoters {
		addrs := slices.Sorted(maps.Keys(known))
		next := slices.IndexFunc(addrs, func(addr string) bool { return !known[addr].asked })
		if next < 0 {
			break
		}
		known[addrs[next]].asked = true
		known[addrs[next]].err = d.askVoter(ctx, addrs[next], known)
	}
	if d.ownID == "" {
		d.ownID = d.askOwnID(ctx)
	}
	d.judgeVoters(known)
	d.examineAnnouncedAddress(master)
	for _, addr := range d.knownNodes {
		if client, err := d.dial(ctx, d.nodeDialer, addr); err == nil && addr != master.addr {
			d.examineAnnouncedAddress(&node{addr: addr, client: client})
		}
	}
}

// examineAnnouncedAddress finds a node that voters know, or after a failover will know, under two addresses.
// A stock Sentinel takes those for two nodes, and makes one a replica of the other.
func (d *deployment) examineAnnouncedAddress(n *node) {
	host, port, _ := net.SplitHostPort(n.addr)
	announcedHost, _ := d.setting(n, "replica-announce-ip")
	announcedPort, _ := d.setting(n, "replica-announce-port")
	if announcedPort == "0" {
		announcedPort = ""
	}
	announced := net.JoinHostPort(cmp.Or(announcedHost, host), cmp.Or(announcedPort, port))
	if !strings.EqualFold(announced, n.addr) {
		d.add(Warning, "monitor it under the address that it announces, or correct its replica-announce-ip and -port; then send SENTINEL RESET to each voter in turn",
			"%s announces itself as %s, and a stock Sentinel that knows a master under both makes it its own replica", n.addr, announced)
	}
}

// askOwnID recognises a running process whose state file is out of sight, as under another user.
func (d *deployment) askOwnID(ctx context.Context) string {
	if d.sentinel.Role != config.Voter || len(d.sentinel.Listen) == 0 {
		return ""
	}
	client, err := d.dial(ctx, d.peerDialer, remote.Local(d.sentinel.Listen[0]))
	if err != nil {
		return ""
	}
	id, _ := client.Do("SENTINEL", "MYID")
	return string(id.Text())
}

func (d *deployment) listenForHellos(ctx context.Context, master *node) voters {
	heard := voters{}
	client, err := d.dial(ctx, d.nodeDialer, master.addr)
	if err != nil {
		return heard
	}
	if _, err := client.DoUntil(time.Now().Add(helloWait), d.named("SUBSCRIBE", topology.HelloChannel)...); err != nil {
		return heard
	}
	for _, payload := range client.Messages {
		switch fields := strings.Split(payload, ","); {
		case len(fields) != helloFields || len(heard) == maxVoters:
		case fields[4] == d.master:
			v := heard.at(net.JoinHostPort(fields[0], fields[1]))
			v.id, v.announced = fields[2], true
		default:
			d.add(Problem, "use the same name, or two quorums will fail it over independently",
				"other Sentinels monitor this master as %q", fields[4])
		}
	}
	return heard
}

func (d *deployment) askVoter(ctx context.Context, addr string, known voters) error {
	client, err := d.dial(ctx, d.peerDialer, addr)
	if err != nil {
		return err
	}
	master, err := client.Do("SENTINEL", "MASTER", d.master)
	if err != nil {
		return err
	}
	known[addr].quorum = int(master.Field("quorum").Int())
	if id, err := client.Do("SENTINEL", "MYID"); err == nil {
		known[addr].id = string(id.Text())
	}
	peers, err := client.Do("SENTINEL", "SENTINELS", d.master)
	for _, peer := range peers.Elements() {
		v := known.at(net.JoinHostPort(string(peer.Field("ip").Text()), string(peer.Field("port").Text())))
		if v.id == "" {
			v.id = string(peer.Field("runid").Text())
		}
		v.missed = v.missed || strings.Contains(string(peer.Field("flags").Text()), "s_down")
	}
	return err
}

func (d *deployment) judgeVoters(known voters) {
	total, usable, quorum := 0, 0, d.settings.Quorum
	counted := map[string]string{}
	for _, addr := range slices.Sorted(maps.Keys(known)) {
		v := known[addr]
		if first, ok := counted[v.id]; ok && v.id != "" {
			if v.announced && known[first].announced {
				d.add(Problem, "remove the myid line from one's file and restart it", "voters %s and %s have the same id", first, addr)
			}
			continue
		}
		if v.id == "" && slices.Contains(d.settings.Sentinels, addr) {
			continue // an address to ask, not known to be a voter's
		}
		counted[v.id] = addr
		total++
		quorum = max(quorum, v.quorum)
		if d.judgeVoter(addr, v) {
			usable++
		}
	}
	if _, isMember := counted[d.ownID]; d.sentinel.Role == config.Voter && (d.ownID == "" || !isMember) {
		total++
		usable++
	}
	d.judgeMajority(max(total, d.sentinel.ExpectedVoters), usable, quorum)
}

func (d *deployment) judgeVoter(addr string, v *voter) (usable bool) {
	switch {
	case remote.Refused(v.err, "NOAUTH", "WRONGPASS", "NOPERM", "DENIED"):
		d.add(Problem, advice(v.err, peerCredentials), "voter %s refuses this process: %v", addr, v.err)
	case v.announced && (v.err != nil || v.missed):
		d.add(Problem, "open its port, or give it a sentinel.announce_host and announce_port that every peer can reach",
			"voter %s runs, but not every peer reaches it at that address", addr)
	case v.err != nil && v.id != "" && v.id == d.ownID:
		return true // this process, which is not running now
	case v.err != nil:
		d.add(Warning, "start it or, if it is gone for good, send SENTINEL FORGET (or to stock, SENTINEL RESET) to every other",
			"voter %s does not answer, but still counts towards the majority", addr)
	default:
		return true
	}
	return false
}

func (d *deployment) judgeMajority(total, usable, quorum int) {
	const fix = "start the missing voters, make the others forget those that are gone, or lower quorum"
	needed := max(total/2+1, quorum)
	switch {
	case total == 0:
		d.add(Problem, "start at least one voter", "no voter watches this master, so nothing would fail it over")
	case usable < needed:
		d.add(Problem, fix, "%d of %d voters are usable, and a failover needs %d", usable, total, needed)
	case usable == needed && usable < total:
		d.add(Warning, fix, "%d of %d voters are usable: one more loss would prevent a failover", usable, total)
	case usable == needed:
		d.add(Warning, "run three voters on three machines, with a quorum of 2",
			"a failover needs every voter (%d), so one loss would prevent it", total)
	default:
		d.add(OK, "", "%d of %d voters are usable, and a failover needs %d", usable, total, needed)
	}
}

func (d *deployment) examineOwnAddress(ctx context.Context, nodes []*node) {
	own := d.sentinel
	if own.Role != config.Voter {
		return
	}
	announced := slices.Concat(own.Listen, own.TLSListen)
	if own.AnnounceHost != "" {
		announced = []string{net.JoinHostPort(own.AnnounceHost, "0")}
		if _, err := net.DefaultResolver.LookupHost(ctx, own.AnnounceHost); err != nil {
			d.add(Problem, "correct sentinel.announce_host", "peers cannot resolve this voter's name: %v", err)
		}
	}
	isRemote := func(n *node) bool { return !onlyLoopback(n.addr) }
	if onlyLoopback(announced...) && slices.ContainsFunc(nodes, isRemote) {
		d.add(Problem, `give sentinel.listen an address that they can reach, or set role = "observer"`,
			"this voter is on loopback and the nodes are not, so peers on other machines could not reach it")
	}
}
