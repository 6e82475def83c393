package proxy_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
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
