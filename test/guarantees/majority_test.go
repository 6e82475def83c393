package guarantees

import (
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

// partition leaves the first proxy alone with the master, and has the others replace it.
func partition(t *testing.T, requireMajority bool) (d *rig.Deployment, minority [2]connection, heal func()) {
	d = rig.Start(t, rig.Options{RequireMajority: requireMajority, DownAfter: soon})
	old := d.Nodes[0]
	minority = [2]connection{connect(t, d.Proxies[0]), connect(t, d.Proxies[0])}
	minority[0].expect("1", "INCR", "counter")
	awaitReplication(t, d, old)
	heal = d.Isolate(stall, old.Member, d.Proxies[0].Member)
	d.AwaitSuccessor(old, d.Proxies[1:]...)
	connect(t, d.Proxies[1]).expect("2", "INCR", "counter")
	return d, minority, heal
}

func TestRequireMajorityHoldsCommandsInTheMinority(t *testing.T) {
	t.Parallel()
	d, minority, heal := partition(t, true)
	writer, reader := minority[0], minority[1]
	writer.send("INCR", "counter")
	awaitHeld(d, d.Proxies[0])
	reader.send("GET", "counter")
	requireStored(t, d.Nodes[0], "counter", "1")

	heal()
	writer.expectReply("3")
	if got := reader.receive(); got != "2" && got != "3" {
		t.Errorf("the held read got %q", got)
	}
	requireStored(t, d.Settle(), "counter", "3")
}

func TestWithoutRequireMajorityTheMinorityLosesItsWrites(t *testing.T) {
	t.Parallel()
	d, minority, heal := partition(t, false)
	minority[0].expect("OK", "SET", "k", "v")
	heal()
	requireStored(t, d.Settle(), "k", "")
}
