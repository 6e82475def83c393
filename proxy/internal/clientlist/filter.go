package clientlist

import (
	"net"
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// Nobody is an id that no connection to a node has.
const Nobody = "9223372036854775807"

// Filter is the options of CLIENT LIST or CLIENT KILL. It takes those of every server version, and
// leaves it to the node to refuse the ones that its own version lacks.
type Filter struct {
	// values holds the last value of each option, by its name in lower case.
	values map[string]string
	// ids and notIDs are nil without the options ID and NOT-ID.
	ids, notIDs map[int64]bool
	// harmless is the options with every ID replaced by Nobody.
	harmless [][]byte
	// Malformed is true if the words do not pair off into options and values.
	Malformed bool
}

// Parse reads the options of a call. On Valkey several IDs add up, and on Redis the last one counts
// unless they all follow one ID.
func Parse(options [][]byte, valkey bool) (f Filter) {
	f.values, f.harmless = map[string]string{}, slices.Clone(options)
	for at := 0; at < len(options); {
		name, _, _ := strings.Cut(strings.ToLower(string(options[at])), "\x00")
		_, numeric := resp.ParseInt(options[at])
		switch {
		case numeric || at+1 == len(options):
			f.Malformed = true
			return f
		case name == "id":
			if f.ids == nil || !valkey {
				f.ids = map[int64]bool{}
			}
			at = f.takeIDs(f.ids, options, at+1)
		case name == "not-id":
			if f.notIDs == nil {
				f.notIDs = map[int64]bool{}
			}
			at = f.takeIDs(f.notIDs, options, at+1)
		default:
			f.values[name] = string(options[at+1])
			at += 2
		}
	}
	return f
}

// takeIDs returns the position after a run of IDs. It takes one word even if that is no number.
func (f *Filter) takeIDs(ids map[int64]bool, options [][]byte, first int) (next int) {
	for next = first; next < len(options); next++ {
		id, numeric := resp.ParseInt(options[next])
		if !numeric {
			break
		}
		ids[id] = true
		if id > 0 {
			f.harmless[next] = []byte(Nobody)
		}
	}
	return max(next, first+1)
}

// Harmless returns options that the node judges as it would the real ones, but that match no connection.
func (f *Filter) Harmless() [][]byte {
	nobody := [][]byte{[]byte("ID"), []byte(Nobody)}
	if f.Malformed {
		return nobody
	}
	return append(nobody, f.harmless...)
}

// AboutNodes reports whether the call is about replicas or a master, which only the node knows.
func (f *Filter) AboutNodes() bool {
	kind := []byte(f.values["type"])
	isNode := func(name string) bool { return command.Is(kind, name) }
	return !f.Malformed && slices.ContainsFunc([]string{"replica", "slave", "master", "primary"}, isNode)
}

// AboutClients reports whether TYPE names a kind of client that the proxy has.
func (f *Filter) AboutClients() bool {
	kind := []byte(f.values["type"])
	return command.Is(kind, "normal") || command.Is(kind, "pubsub")
}

// SkipsCaller returns the value of SKIPME.
func (f *Filter) SkipsCaller(byDefault bool) bool {
	if value, given := f.values["skipme"]; given {
		return command.Is([]byte(value), "yes")
	}
	return byDefault
}

// Matches reports whether the client passes all the options but SKIPME.
func (f *Filter) Matches(e *Entry) bool {
	if f.ids != nil && !f.ids[e.ID] || f.notIDs[e.ID] {
		return false
	}
	for name, value := range f.values {
		property, negated := strings.CutPrefix(name, "not-")
		if name != "skipme" && e.has(property, value) == negated {
			return false
		}
	}
	return true
}

func (e *Entry) has(property, value string) bool {
	number, _ := resp.ParseInt([]byte(value))
	switch property {
	case "type":
		return command.Is([]byte(value), e.kind())
	case "maxage":
		return seconds(e.Age) >= number
	case "idle":
		return seconds(e.Idle) >= number
	case "db":
		return e.Session.Database() == number
	case "flags":
		return strings.Trim(value, e.flags()) == ""
	case "capa":
		return strings.Trim(value, e.capabilities()) == ""
	default:
		// An empty value must not select every client that has no name.
		return value != "" && e.text(property) == value
	}
}

func (e *Entry) kind() string {
	if e.Session.Subscribed() {
		return "pubsub"
	}
	return "normal"
}

func (e *Entry) capabilities() string {
	isRedirect := func(word string) bool { return strings.EqualFold(word, "redirect") }
	if slices.ContainsFunc(e.Session.Setting("client|capa"), isRedirect) {
		return "r"
	}
	return ""
}

func (e *Entry) text(property string) string {
	labels := e.Session.Labels()
	ip, _, _ := net.SplitHostPort(e.Addr)
	return map[string]string{
		"addr": e.Addr, "laddr": e.LocalAddr, "ip": ip, "user": e.User,
		"name": labels.Name, "lib-name": labels.LibraryName, "lib-ver": labels.LibraryVersion,
	}[property]
}
