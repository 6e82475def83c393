package proxy_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// awaitReceipts returns once commands in a row have done without a reading of the master's offset each.
func (d *deployment) awaitReceipts(c *conn, line, want string) {
	d.t.Helper()
	const commands = 20
	redistest.WaitFor(d.t, "receipts to take the place of readings", func() bool {
		before := d.calls("info", d.master)
		for range commands {
			c.expect(line, want)
		}
		return d.calls("info", d.master)-before < commands/4
	})
}

func TestReceiptsComeOnlyFromReplicasThatCount(t *testing.T) {
	t.Parallel()
	for name, acks := range map[string]int{"one of two is behind": 2, "the other has priority 0": 1} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nodes := redistest.Replicated(t, 2)
			if acks == 1 {
				must(t, nodes.Replicas[1].Client.ConfigSet(t.Context(), "replica-priority", "0").Err())
			}
			d := deploy(t, setup{replicas: 2, nodes: nodes, configure: func(_ *config.Config, m *config.Master) {
				m.WriteAcks, m.HoldTimeout = acks, 2*time.Second
			}})
			c := d.connect()
			d.awaitReceipts(c, "SET k 0", "OK")
			d.direct(d.replicas[0], "CLIENT PAUSE 600000 WRITE")
			if answer := c.do("SET k 1"); !strings.Contains(answer, "UNCERTAIN") {
				t.Errorf("a write that too few replicas have got %q", answer)
			}
			d.direct(d.replicas[0], "CLIENT UNPAUSE")
			d.awaitReceipts(c, "SET k 2", "OK")
		})
	}
}

func TestReceiptsLeadReadsToAReplicaThatHasEveryWrite(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2, configure: reads(config.ReadsAllWrites)})
	c := d.connect()
	d.awaitReceipts(c, "STRLEN none", "0")
	d.direct(d.replicas[0], "CLIENT PAUSE 600000 WRITE")
	for n := range 200 {
		d.direct(d.master, fmt.Sprint("SET k ", n))
		c.expect("GET k", strconv.Itoa(n))
		c.expect(fmt.Sprint("GET k; SET k own", n, "; GET k"), fmt.Sprint(n, "; OK; own", n))
	}
	if d.calls("get", d.replicas[1]) == 0 {
		t.Error("the replica that keeps up served no read")
	}
}

func TestAReadersBeaconHoldsNobodyUpWhileWritesArePaused(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: func(c *config.Config, m *config.Master) {
		c.Proxy.Threads, m.Reads = 1, config.ReadsAllWrites
	}})
	reader, bystander := d.connect(), d.connect()
	d.awaitReceipts(reader, "GET k", "nil")
	bystander.expect("PING", "PONG")
	links := d.info(d.master, "total_connections_received")
	d.direct(d.master, "CLIENT PAUSE 600000 WRITE")
	for range 100 {
		reader.expect("GET k", "nil")
		bystander.expect("PING", "PONG")
	}
	if opened := d.info(d.master, "total_connections_received") - links; opened > 4 {
		t.Errorf("%d links were opened", opened)
	}
	d.direct(d.master, "CLIENT UNPAUSE")
	d.awaitReceipts(reader, "GET k", "nil")
}

// imitateBeacons publishes what looks like the coming beacons of the first trails.
func (d *deployment) imitateBeacons() {
	channel := strings.Trim(d.direct(d.replicas[0], "PUBSUB CHANNELS "+topology.ChannelPrefix+"*"), "[]")
	const script = `for trail = 1, 4 do for number = 1, 2000 do
		redis.call('PUBLISH', ARGV[1], trail .. ':' .. number .. ARGV[2])
	end end`
	for _, suffix := range []string{"", ":0"} {
		must(d.t, d.master.Client.Eval(d.t.Context(), script+" return 1", nil, channel, suffix).Err())
	}
	redistest.WaitInSync(d.t, d.master, d.replicas...)
}

func TestAClientsMessageIsNoReceipt(t *testing.T) {
	t.Parallel()
	t.Run("for a write", func(t *testing.T) {
		t.Parallel()
		d := deploy(t, setup{replicas: 1, configure: func(_ *config.Config, m *config.Master) {
			m.WriteAcks, m.HoldTimeout = 1, 2*time.Second
		}})
		c := d.connect()
		d.awaitReceipts(c, "SET k 0", "OK")
		d.imitateBeacons()
		d.holdBack()
		c.expect("SET k 1", "-UNCERTAIN…")
	})
	t.Run("for a read", func(t *testing.T) {
		t.Parallel()
		d := deploy(t, setup{replicas: 1, configure: reads(config.ReadsAllWrites)})
		c := d.connect()
		d.awaitReceipts(c, "GET k", "nil")
		d.imitateBeacons()
		d.holdBack()
		d.direct(d.master, "SET k 1")
		c.expect("GET k", "1")
	})
}
