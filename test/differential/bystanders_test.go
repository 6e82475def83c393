package differential_test

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// bystanderMark starts every value that belongs to a bystander.
const bystanderMark = "bystander "

// role is what decides which clients share a link, apart from the database and the loop.
type role struct {
	// user is empty for the default user.
	user     user
	protocol int
	// scripts is set for a client that sends only scripts, which have links of their own.
	scripts bool
}

// bystanderRoles repeats each role, since clients are spread over loops and reads over replicas.
var bystanderRoles = slices.Concat(
	slices.Repeat([]role{{protocol: 2}}, 3),
	slices.Repeat([]role{{protocol: 3}}, 3),
	slices.Repeat([]role{{user: getter, protocol: 2}}, 2),
	slices.Repeat([]role{{protocol: 2, scripts: true}, {protocol: 3, scripts: true}}, 2),
)

// bystander is a client of the proxy that uses only its own keys, so it knows every reply in advance.
type bystander struct {
	*conn
	role
	number int
	// The resting key is only read, so replicas serve it. The busy key is also written.
	restingKey, busyKey string
	writes              int
	awaited             []resp.Value
}

func (b *bystander) restingValue() string { return fmt.Sprint(bystanderMark, b.number, " at rest") }
func (b *bystander) busyValue() string {
	return fmt.Sprint(bystanderMark, b.number, " write ", b.writes)
}

// ask appends a command to a pipeline, and notes the string that it must return.
func (b *bystander) ask(pipeline []byte, want string, args ...string) []byte {
	b.awaited = append(b.awaited, resp.AppendBulk(nil, want))
	return resp.AppendCommand(pipeline, args...)
}

// write returns the previous value, which gives away a write that is lost or executed twice.
func (b *bystander) write(pipeline []byte) []byte {
	previous := b.busyValue()
	b.writes++
	return b.ask(pipeline, previous, "SET", b.busyKey, b.busyValue(), "GET")
}

// handshake returns the commands that give a new connection a role.
func (d deployment) handshake(r role) (commands [][]string) {
	switch {
	case r.user != user{}:
		commands = append(commands, []string{"AUTH", r.user.name, r.user.password()})
	case d.password != "":
		commands = append(commands, []string{"AUTH", d.password})
	}
	if r.protocol == 3 {
		commands = append(commands, []string{"HELLO", "3"})
	}
	return commands
}

func (c *conversation) admitBystanders() {
	for number, r := range bystanderRoles {
		key := keyPrefix + "by" + strconv.Itoa(number)
		b := &bystander{conn: c.proxy.dial(c.t), role: r, number: number, restingKey: key + "resting", busyKey: key + "busy"}
		c.t.Cleanup(b.close)
		for _, args := range c.handshake(r) {
			b.do(c.t, args...)
		}
		c.bystanders = append(c.bystanders, b)
	}
}

// restockBystanders sets their keys. The plain Redis gets them too, so that both sides list the same keys.
func (c *conversation) restockBystanders() {
	mset := []string{"MSET"}
	for _, b := range c.bystanders {
		mset = append(mset, b.restingKey, b.restingValue(), b.busyKey, b.busyValue())
	}
	c.plain.control.do(c.t, mset...)
	c.steward.do(c.t, mset...)
}

// amidBystanders runs send between two pipelines of each bystander, so that what it sends has
// their commands before and behind it on the links. It then checks all their replies.
func (c *conversation) amidBystanders(send func()) {
	c.stirBystanders()
	send()
	c.stirBystanders()
	c.checkBystanders()
}

func (c *conversation) stirBystanders() {
	for _, b := range c.bystanders {
		if b.scripts {
			continue
		}
		pipeline := b.ask(nil, b.restingValue(), "GET", b.restingKey)
		if !c.bystandersOnlyRead {
			pipeline = b.write(pipeline)
		}
		b.send(c.t, b.ask(pipeline, b.busyValue(), "GET", b.busyKey), nil)
	}
}

// stirAllBystanders adds those that send scripts. It is not for every turn, because a script that
// may write keeps all reads on the master for a while.
func (c *conversation) stirAllBystanders() {
	c.stirBystanders()
	eval := "EVAL"
	if c.bystandersOnlyRead {
		eval = "EVAL_RO"
	}
	for _, b := range c.bystanders {
		if b.scripts {
			const script = "return redis.call('GET', KEYS[1]) -- bystander"
			pipeline := b.ask(nil, b.restingValue(), eval, script, "1", b.restingKey)
			b.send(c.t, b.ask(pipeline, b.busyValue(), eval, script, "1", b.busyKey), nil)
		}
	}
}

func (c *conversation) checkBystanders() {
	for _, b := range c.bystanders {
		got := b.take(len(b.awaited))
		for i, want := range b.awaited {
			if i >= len(got) || !bytes.Equal(want, got[i]) {
				c.fail("reply %d of %d to bystander %d is not its own\nits own:%s\nproxy:%s",
					i+1, len(b.awaited), b.number, excerpt(b.awaited, i), excerpt(got, i))
			}
		}
		b.awaited = nil
	}
}
