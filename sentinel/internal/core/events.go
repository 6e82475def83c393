package core

import "strconv"

// Level is an event's importance, as in a stock Sentinel's log.
type Level uint8

// The levels. Events at Debug are not published.
const (
	Debug Level = iota
	Verbose
	Notice
	Warning
)

// Event is something to log and to publish on the channel of its name.
type Event struct {
	Level Level
	// Master is empty for an event about the whole process.
	Master  string
	Name    string
	Payload string
}

// emit reports one of stock's events, with its notification script.
func (c *Core) emit(g *group, level Level, name, payload string) {
	c.report(g, level, name, payload)
	if g != nil && level == Warning && g.settings.NotificationScript != "" {
		c.out.Scripts = append(c.out.Scripts, Script{g.settings.NotificationScript, []string{name, payload}})
	}
}

// report is emit for events that stock lacks, which existing scripts do not expect.
func (c *Core) report(g *group, level Level, name, payload string) {
	event := Event{Level: level, Name: name, Payload: payload}
	if g != nil {
		event.Master = g.name
	}
	c.out.Events = append(c.out.Events, event)
}

func (g *group) emit(name string) { g.c.emit(g, Warning, name, g.describe()) }

func (n *node) emit(level Level, name string) { n.group.c.emit(n.group, level, name, n.describe()) }

func (p *peer) emit(level Level, name string) { p.group.c.emit(p.group, level, name, p.describe()) }

func (g *group) describe() string { return "master " + g.locate() }

func (g *group) locate() string { return g.name + " " + g.c.spell(g.master.addr) }

func (n *node) describe() string {
	if n.isMaster() {
		return n.group.describe()
	}
	return "slave " + n.group.c.shown(n.addr).String() + " " + n.group.c.spell(n.addr) + " @ " + n.group.locate()
}

func (p *peer) describe() string {
	return "sentinel " + p.id + " " + p.group.c.spell(p.addr) + " @ " + p.group.locate()
}

// spell writes an address as events do.
func (c *Core) spell(addr Addr) string {
	return c.shown(addr).Host + " " + strconv.Itoa(addr.Port)
}

func (g *group) runReconfigScript(role string, from, to Addr) {
	if path := g.settings.ClientReconfigScript; path != "" {
		from, to = g.c.shown(from), g.c.shown(to)
		args := []string{g.name, role, "start", from.Host, strconv.Itoa(from.Port), to.Host, strconv.Itoa(to.Port)}
		g.c.out.Scripts = append(g.c.out.Scripts, Script{path, args})
	}
}

func formatEpoch(epoch uint64) string { return strconv.FormatUint(epoch, 10) }
