package traffic

import "time"

// Key is one of a database's keys. Name is cut short if it is long.
type Key struct {
	Database int64
	Name     string
}

// Caller stands for all the connections of one application.
type Caller struct{ Host, Name, User string }

// Call is a command with its first key, if it has one. Its other arguments are never kept.
type Call struct {
	Command string
	Key     Key
	HasKey  bool
}

// Rate says how many commands a second concern a key or come from a caller. It errs on the low side.
type Rate[T Key | Caller] struct {
	Of        T
	PerSecond float64
}

// Bytes is the size of a reply.
type Bytes int64

// Peak is the most that one call has taken.
type Peak[V Bytes | time.Duration] struct {
	Call   Call
	Caller Caller
	Value  V
}

// Top is who has lately made the load on one master. Each list begins with its highest.
type Top struct {
	Master string
	// Window is the time that it covers.
	Window   time.Duration
	Keys     []Rate[Key]
	Callers  []Rate[Caller]
	Replies  []Peak[Bytes]
	Commands []Peak[time.Duration]
}
