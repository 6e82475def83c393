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
func (c *Core) emit(m *master, level Level, name, payload string) {
	c.report(m, level, name, payload)
	if m != nil && level == Warning && m.settings.NotificationScript != "" {
		c.out.Scripts = append(c.out.Scripts, Script{m.settings.NotificationScript, []string{name, payload}})
	}
}

// report is emit for events that stock lacks, which existing scripts do not expect.
func (c *Core) report(m *master, level Level, name, payload string) {
	event := Event{Level: level, Name: name, Payload: payload}
	if m != nil {
		event.Master = m.name
	}
	c.out.Events = append(c.out.Events, event)
}

func (m *master) emit(name string) { m.c.emit(m, Warning, name, m.describe()) }

func (n *node) emit(level Level, name string) { n.m.c.emit(n.m, level, name, n.describe()) }

func (p *peer) emit(level Level, name string) { p.m.c.emit(p.m, level, name, p.describe()) }

func (m *master) describe() string { return "master " + m.locate() }

func (m *master) locate() string { return m.name + " " + m.c.spell(m.head.addr) }

func (n *node) describe() string {
	if n.isHead() {
		return n.m.describe()
	}
	return "slave " + n.m.c.shown(n.addr).String() + " " + n.m.c.spell(n.addr) + " @ " + n.m.locate()
}

func (p *peer) describe() string {
	return "sentinel " + p.id + " " + p.m.c.spell(p.addr) + " @ " + p.m.locate()
}

// spell writes an address as events do.
func (c *Core) spell(addr Addr) string {
	return c.shown(addr).Host + " " + strconv.Itoa(addr.Port)
}

func (m *master) runReconfigScript(role string, from, to Addr) {
	if path := m.settings.ClientReconfigScript; path != "" {
		from, to = m.c.shown(from), m.c.shown(to)
		args := []string{m.name, role, "start", from.Host, strconv.Itoa(from.Port), to.Host, strconv.Itoa(to.Port)}
		m.c.out.Scripts = append(m.c.out.Scripts, Script{path, args})
	}
}

func formatEpoch(epoch uint64) string { return strconv.FormatUint(epoch, 10) }
