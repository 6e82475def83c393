package differential_test

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

const turnsPerRefusal = 6

// refusal makes a server refuse writes, until the function that it returns is called.
type refusal struct {
	code  string
	begin func(t *testing.T, server *node, control *conn) (end func())
}

var refusals = []refusal{
	{"OOM", func(t *testing.T, _ *node, control *conn) func() {
		restorePolicy := configure(t, control, "maxmemory-policy", "noeviction")
		restoreLimit := configure(t, control, "maxmemory", "1")
		return func() {
			restoreLimit()
			restorePolicy()
		}
	}},
	{"NOREPLICAS", func(t *testing.T, _ *node, control *conn) func() {
		return configure(t, control, "min-replicas-to-write", "3")
	}},
	{"MISCONF", failSaves},
}

func configure(t *testing.T, control *conn, parameter, value string) (restore func()) {
	previous := string(control.do(t, "CONFIG", "GET", parameter).Field(parameter).Text())
	control.do(t, "CONFIG", "SET", parameter, value)
	return func() { control.do(t, "CONFIG", "SET", parameter, previous) }
}

// failSaves puts a directory where the snapshot belongs, which stops even root.
func failSaves(t *testing.T, server *node, control *conn) (end func()) {
	restoreSchedule := configure(t, control, "save", "3600 1000000")
	snapshot := filepath.Join(server.process.Dir, "dump.rdb")
	redistest.WaitFor(t, "a directory in place of the snapshot", func() bool {
		return os.RemoveAll(snapshot) == nil && os.Mkdir(snapshot, 0o700) == nil
	})
	awaitSave := func(status string) {
		redistest.WaitFor(t, "a save with the status "+status, func() bool {
			info := control.info(t, "persistence")
			if info.Int("rdb_bgsave_in_progress") > 0 {
				return false
			}
			if info.Text("rdb_last_bgsave_status") == status {
				return true
			}
			// It is refused while another child runs, and then tried again.
			control.try(t, "BGSAVE")
			return false
		})
	}
	awaitSave("err")
	return func() {
		if err := os.Remove(snapshot); err != nil {
			t.Fatal(err)
		}
		awaitSave("ok")
		restoreSchedule()
	}
}

// converseUnderRefusal plays some turns while the master and the plain Redis refuse writes. The
// proxy must pass on their words, and serve what they still serve.
func (c *conversation) converseUnderRefusal() {
	r := pick(c.gen, refusals)
	c.note("the servers begin to refuse writes with " + r.code)
	defer c.note("the servers accept writes again")
	defer r.begin(c.t, c.plain.node, c.plain.control)()
	defer r.begin(c.t, c.nodes[0], c.master)()
	c.bystandersOnlyRead = true
	defer func() { c.bystandersOnlyRead = false }()
	if reply := c.plain.control.try(c.t, "SET", "k:none", "", "XX"); !reply.HasCode(r.code) {
		c.fail("the plain Redis answers a write with %q", reply)
	}
	c.play(c.gen.needNewLinks())
	for range turnsPerRefusal {
		who := c.gen.IntN(actors)
		c.connect(who)
		next := c.gen.turn(who, c.states()[who])
		// It takes a write to wake a client, or to give the bystanders their keys back.
		if next.ending != mayBlock && !c.maySweep(next) {
			c.play(next)
		}
	}
}

// needNewLinks uses a database that little else does, and a private link.
func (g *generator) needNewLinks() turn {
	db := strconv.Itoa(10 + g.IntN(6))
	return g.finish(waker, answered, g.expand("SELECT "+db+" ; GET k:none ; TOUCH k:none ; PING ; SET k:none a XX ; WATCH k:none ; UNWATCH"))
}
