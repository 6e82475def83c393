package differential_test

import (
	"crypto/sha1"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
)

const (
	databases     = 3
	maxInlineSize = 1 << 10
)

var keyKinds = []string{"str", "big", "list", "hash", "set", "zset", "stream", "hll"}

// state is what the plain Redis says of a connection between turns.
type state struct {
	db                                       string
	inMulti, blocked, subscribed, identified bool
}

// phrase makes commands that leave no transaction open and replies on.
type phrase func() []command

// generator makes one conversation's turns.
type generator struct {
	*rand.Rand
	vocabulary
	password string
	renamed  map[string]string
	// phrases holds each kind as often as this seed favours it. Seeds that lack some kinds
	// altogether reach states that an even mix would keep disturbing.
	phrases []phrase
	tracks  bool
	entries int
}

func newGenerator(seed, stream uint64, words vocabulary, d deployment) *generator {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, stream)), vocabulary: words, password: d.password, renamed: d.setting.renamed}
	g.tracks = g.chance(40)
	from := func(templates []string) phrase { return func() []command { return g.expand(pick(g, templates)) } }
	g.phrases = slices.Repeat([]phrase{g.read, g.read, g.write}, 4)
	for _, optional := range []phrase{
		g.write, g.transaction, g.watched, g.muted, g.resetMidway, g.blank, g.sweep,
		from(g.session), from(g.session), from(scripting), from(g.briefBlocks), from(publishing), from(subscribing),
		from(tracking), from(oddities),
	} {
		g.phrases = append(g.phrases, slices.Repeat([]phrase{optional}, pick(g, []int{0, 0, 1, 1, 3}))...)
	}
	return g
}

func pick[T any](g *generator, choices []T) T { return choices[g.IntN(len(choices))] }

func (g *generator) chance(percent int) bool { return g.IntN(100) < percent }

func (g *generator) several(limit int, next phrase) (commands []command) {
	for range g.IntN(limit + 1) {
		commands = append(commands, next()...)
	}
	return commands
}

func (g *generator) finish(who int, end ending, parts ...[]command) turn {
	cuts := make([]float64, pick(g, []int{0, 0, 1, 1, 2, 4, 12}))
	for i := range cuts {
		cuts[i] = g.Float64()
	}
	slices.Sort(cuts)
	return turn{who: who, commands: slices.Concat(parts...), cuts: cuts, ending: end}
}

func (g *generator) opening() turn {
	return g.finish(waker, answered, g.expand("FLUSHALL ; SCRIPT FLUSH ; FUNCTION FLUSH"))
}

func (g *generator) greeting(who int) turn { return g.finish(who, answered, g.login()) }

// inventory shows the data that the conversation left, in case no read came across a difference.
func (g *generator) inventory() turn {
	show := map[string]string{
		"list": "LRANGE key 0 -1", "hash": "HGETALL key", "set": "SMEMBERS key",
		"zset": "ZRANGE key 0 -1 WITHSCORES", "stream": "XRANGE key - +", "str": "GET key", "big": "GET key", "hll": "PFCOUNT key",
	}
	var commands []command
	for db := range databases {
		commands = append(commands, g.expand(fmt.Sprintf("SELECT %d ; KEYS *", db))...)
		for _, kind := range keyKinds {
			for n := range keysPerKind {
				args := strings.Fields(show[kind])
				args[1] = keyName(kind, n)
				commands = append(commands, command{args: args})
			}
		}
	}
	return g.finish(waker, answered, commands)
}

func (g *generator) farewell(who int) turn { return g.finish(who, serverCloses, g.expand("QUIT")) }

func (g *generator) turn(who int, self state) turn {
	if g.chance(3) {
		return g.finish(who, answered, g.reset(), g.several(3, g.anyPhrase))
	}
	if self.inMulti {
		return g.continueTransaction(who)
	}
	var body []command
	if self.subscribed && g.chance(30) {
		body = g.expand(unsubscribeAll)
	}
	body = append(body, g.several(pick(g, []int{1, 3, 8, 30}), g.anyPhrase)...)
	switch roll := g.IntN(100); {
	case roll < 2:
		return g.finish(who, serverCloses, body, g.expand("QUIT"))
	case roll < 3:
		return g.finish(who, serverCloses, body, []command{{raw: pick(g, malformed)}})
	case roll < 5:
		return g.finish(who, clientCloses, body)
	case roll < 10:
		return g.finish(who, answered, body, g.expand("MULTI"), g.several(2, g.queued))
	case roll < 13:
		return g.finish(who, answered, body, g.expand("WATCH $str $any"))
	case roll < 16:
		return g.finish(who, mayBlock, g.several(3, g.data), g.expand(pick(g, longBlocks)), g.several(3, g.data))
	case roll < 18:
		return g.finish(who, answered, body, g.expand("SET k:broadcast $word"))
	case roll < 22 && self.identified:
		return g.finish(who, answered, body, g.expand("CLIENT ID ; CLIENT LIST ID "+idOf(who)))
	case roll < 24 && !self.identified:
		return g.finish(who, tellsID, g.expand("CLIENT ID"))
	case roll < 45:
		return g.finish(who, answered, g.several(20, g.read))
	default:
		return g.finish(who, answered, body)
	}
}

// untrack empties Redis's table of tracked keys, by flushing an unused database. Keys stay in it
// when tracking ends, and whether they are invalidated once it resumes is unspecified.
func (g *generator) untrack() turn { return g.finish(waker, answered, g.expand("SELECT 9 ; FLUSHDB")) }

func (g *generator) startTracking(who int) []turn {
	return []turn{
		g.untrack(),
		g.finish(who, answered, g.expand(pick(g, trackingStarts)), g.several(8, g.read)),
	}
}

// startRedirecting gives both clients one protocol: Redis would send the listener the null of the
// redirector's.
func (g *generator) startRedirecting() []turn {
	hello := "HELLO " + g.argument("protocol")
	return []turn{
		g.untrack(),
		g.finish(listener, tellsID, g.expand("CLIENT ID")),
		g.finish(listener, answered, g.expand(hello+" ; SUBSCRIBE __redis__:invalidate")),
		g.finish(redirector, answered, g.expand(hello+" ; CLIENT TRACKING ON REDIRECT "+idOf(listener)+" ; CLIENT GETREDIR ; CLIENT TRACKINGINFO")),
	}
}

// scene returns the next turns, most often just one of the given client's.
func (g *generator) scene(who int, states []state) []turn {
	switch {
	case g.tracks && g.chance(5) && !states[who].inMulti:
		return g.startTracking(who)
	case g.tracks && g.chance(5) && !states[listener].identified:
		return g.startRedirecting()
	case states[listener].identified && g.chance(5):
		return []turn{g.finish(redirector, answered, g.several(8, g.read))}
	default:
		return []turn{g.turn(who, states[who])}
	}
}

func idOf(who int) string { return "$id" + strconv.Itoa(who) }

func (g *generator) continueTransaction(who int) turn {
	body := g.several(3, g.queued)
	switch roll := g.IntN(100); {
	case roll < 5:
		return g.finish(who, clientCloses, body)
	case roll < 40:
		return g.finish(who, answered, body)
	default:
		return g.finish(who, answered, body, g.endTransaction(), g.several(3, g.anyPhrase))
	}
}

// wake ends the wait of a blocked client.
func (g *generator) wake(who int, states []state) turn {
	if states[who].identified && g.chance(50) {
		return g.finish(waker, answered, g.expand("CLIENT UNBLOCK "+idOf(who)+pick(g, []string{"", " TIMEOUT", " ERROR"})))
	}
	return g.finish(waker, answered, g.expand("SELECT "+states[who].db+" ; "+pick(g, wakeUps)))
}

func (g *generator) anyPhrase() []command { return pick(g, g.phrases)() }
func (g *generator) read() []command      { return g.mangle(g.expand(pick(g, g.reads))) }
func (g *generator) write() []command     { return g.mangle(g.expand(pick(g, g.writes))) }
func (g *generator) data() []command      { return pick(g, []phrase{g.read, g.write})() }
func (g *generator) blank() []command     { return []command{{raw: pick(g, blanks)}} }

func (g *generator) sweep() []command {
	if g.chance(80) {
		return nil
	}
	return g.expand(pick(g, sweeping))
}

// mangle now and then gives a command the wrong number of arguments, or an odd one.
func (g *generator) mangle(commands []command) []command {
	switch c := &commands[0]; g.IntN(90) {
	case 0:
		// Without its count, a command that takes all of a set's members takes a random one.
		if c.args[len(c.args)-1] != "100" {
			c.args = c.args[:max(1, len(c.args)-1)]
		}
	case 1:
		c.args = append(c.args, memberPrefix+"surplus")
	case 2:
		c.args = c.args[:1]
	case 3, 4, 5:
		// With the prefix, a word that becomes a key or a member is put in order like the others.
		at := g.IntN(len(c.args))
		prefix := keyPrefix
		if strings.HasPrefix(c.args[at], memberPrefix) {
			prefix = memberPrefix
		}
		c.args[at] = prefix + pick(g, oddWords)
	}
	return commands
}

// login keeps what comes before it short: Redis closes a stranger that sends a long command.
func (g *generator) login() []command {
	if g.password == "" {
		return nil
	}
	early := g.several(2, func() []command {
		return g.expand(pick(g, beforeLogin))
	})
	return append(early, g.expand(pick(g, []string{"AUTH ", "AUTH default ", "HELLO 2 AUTH default "})+g.password)...)
}

func (g *generator) reset() []command { return append(g.expand("RESET"), g.login()...) }

// resetMidway never logs out: Redis may close a stranger that has many replies still to be sent.
func (g *generator) resetMidway() []command {
	if g.password != "" {
		return g.expand("DISCARD")
	}
	return g.reset()
}

func (g *generator) muted() []command {
	if g.chance(50) {
		return slices.Concat(g.expand("CLIENT REPLY SKIP"), g.quiet(), g.read())
	}
	return slices.Concat(g.expand("CLIENT REPLY OFF"), g.several(4, g.quiet), g.expand("CLIENT REPLY ON"))
}

// quiet is a command to send while replies are off.
func (g *generator) quiet() []command {
	if g.chance(70) {
		return g.data()
	}
	return g.expand(pick(g, whileMuted))
}

func (g *generator) transaction() []command {
	return slices.Concat(g.expand("MULTI"), g.several(5, g.queued), g.endTransaction())
}

func (g *generator) watched() []command {
	return slices.Concat(g.expand("WATCH $str $any"), g.several(2, g.data), g.transaction())
}

func (g *generator) endTransaction() []command {
	switch g.IntN(20) {
	case 0:
		return g.resetMidway()
	case 1, 2:
		return g.expand("DISCARD")
	default:
		return g.expand("EXEC")
	}
}

// queued is a command to send after MULTI.
func (g *generator) queued() []command {
	if g.chance(70) {
		return g.data()
	}
	return g.expand(pick(g, pick(g, [][]string{g.queueable, g.queueable, scripting, g.briefBlocks, publishing, afterMulti})))
}

func (g *generator) expand(template string) (commands []command) {
	for text := range strings.SplitSeq(template, ";") {
		var args []string
		for word := range strings.FieldsSeq(text) {
			args = append(args, g.fill(word)...)
		}
		// The old name of a renamed command must be refused.
		if newName := g.renamed[args[0]]; newName != "" && g.chance(80) {
			args[0] = newName
		}
		if g.chance(20) {
			args[0] = strings.ToLower(args[0])
		}
		commands = append(commands, command{args: args, inline: g.chance(8) && len(strings.Join(args, "")) < maxInlineSize})
	}
	return commands
}

const keysPerKind = 3

// keyName gives the last key of each kind odd bytes, which errors and notifications repeat.
func keyName(kind string, n int) string {
	name := keyPrefix + kind + strconv.Itoa(n)
	if n == keysPerKind-1 {
		return name + "\r\n+OK\n\x00\xff"
	}
	return name
}

func (g *generator) fill(word string) []string {
	name, isBlank := strings.CutPrefix(word, "$")
	switch {
	case !isBlank || name == "":
		return []string{word}
	case name == "login":
		u := pick(g, users)
		return []string{u.name, u.password()}
	case strings.HasPrefix(name, "id"):
		return []string{idMark + name[len("id"):]}
	case name == "any" || slices.Contains(keyKinds, name):
		return []string{keyName(g.keyKind(name), g.IntN(keysPerKind))}
	default:
		return []string{g.argument(name)}
	}
}

// keyKind now and then picks the wrong type. HyperLogLogs are never read as strings: their bytes
// hold a cached count, which may be older on a replica.
func (g *generator) keyKind(wanted string) string {
	if wanted == "any" {
		return pick(g, keyKinds)
	}
	if other := pick(g, keyKinds); g.chance(4) && wanted != "hll" && other != "hll" {
		return other
	}
	return wanted
}

func (g *generator) argument(name string) string {
	switch name {
	case "word":
		return pick(g, []string{"a", "b", "c", "d", "e"})
	case "value":
		return pick(g, []string{"", "7", "plain", "two words", "\r\n+OK\r\n", "-READONLY x", "*1\r\n$4\r\nPING\r\n", "\x00\xff", strconv.Itoa(g.Int())})
	case "odd":
		return pick(g, oddWords)
	case "large":
		size := pick(g, []int{1 << 10, 1 << 12, 1 << 14, 1 << 14, 1 << 16, 1 << 16, 1 << 19}) + g.IntN(64) - 48
		return strings.Repeat(fmt.Sprintf("%014x\r\n", g.Uint32()), size/16+1)[:size]
	case "member":
		return memberPrefix + strconv.Itoa(g.IntN(8))
	case "int":
		return strconv.Itoa(g.IntN(9) - 3)
	case "nat":
		return strconv.Itoa(g.IntN(4))
	case "db":
		return strconv.Itoa(g.IntN(databases))
	case "protocol":
		return strconv.Itoa(2 + g.IntN(2))
	case "time":
		return strconv.FormatInt(1<<33+g.Int64N(100), 10)
	case "entry":
		g.entries++
		return strconv.Itoa(g.entries) + "-0"
	case "channel":
		return pick(g, channels)
	case "pattern":
		return pick(g, patterns)
	case "script":
		return pick(g, scripts)
	case "sha":
		return fmt.Sprintf("%x", sha1.Sum([]byte(pick(g, scripts))))
	case "library":
		return library
	case "empty":
		return ""
	default:
		panic("no such blank: " + name)
	}
}
