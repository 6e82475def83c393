package status

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/logging"
)

const eventsShown = 10

// WriteText prints the report for a terminal.
func (r Report) WriteText(out io.Writer) error {
	w := table{tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)}
	state := choose(r.Ready, "ready", "not ready") + choose(r.Tilt, ", in TILT mode", "")
	w.row(fmt.Sprintf("sentinel-proxy %s, %s %.8s, %s, up %v", r.Version, r.Role, r.ID, state, seconds(r.UptimeSeconds, time.Second)))
	for _, m := range r.Masters {
		w.row()
		w.master(m)
	}
	if len(r.Events) > 0 {
		w.row()
		w.row("Recent events")
	}
	for _, e := range r.Events[max(0, len(r.Events)-eventsShown):] {
		w.row("", e.Time.Local().Format(time.StampMilli), e.Name+" "+e.Payload)
	}
	return w.Flush()
}

type table struct{ *tabwriter.Writer }

func (w table) row(cells ...string) {
	for i, cell := range cells {
		cells[i] = logging.Printable(cell)
	}
	fmt.Fprintln(w, strings.Join(cells, "\t"))
}

func (w table) master(m Master) {
	refusing := m.State == "up" && len(m.Nodes) > 0 && m.Nodes[0].Refusal != ""
	heading := fmt.Sprintf("%s: %s%s, epoch %d", m.Name, choose(refusing, "refusing", m.State), choose(m.FailingOver, ", failing over", ""), m.Epoch)
	if m.Failovers > 0 {
		heading += fmt.Sprintf(", failovers %d (the last took %v)", m.Failovers, seconds(m.LastFailoverSeconds, time.Millisecond))
	}
	w.row(heading)
	for _, alarm := range m.Alarms {
		w.row("  ALARM " + alarm.Kind + ": " + alarm.Detail)
	}
	if t := m.Traffic; t != nil {
		w.row(fmt.Sprintf("  on %s with reads = %s: clients %d, commands %d, held %d, replayed %d, uncertain %d, refused %d",
			strings.Join(m.Listen, " and "), t.ReadMode, t.Clients, t.Commands, t.Held, t.Replayed, t.Uncertain, t.Refused))
	}
	w.nodes(m)
	q := m.Quorum
	w.row(fmt.Sprintf("  %d of %d voters are usable; a failover needs %d", q.Usable, q.Voters, q.Needed))
	for _, peer := range q.Peers {
		w.row("", peer.Address, fmt.Sprintf("%.8s", peer.ID), choose(peer.Down, "down", "up")+choose(peer.Stock, " (stock Sentinel)", ""))
	}
}

func (w table) nodes(m Master) {
	var reads uint64
	for _, n := range m.Nodes {
		reads += n.Reads
	}
	w.row("", "NODE", "ROLE", "STATE", "LAG", "READS", "PROMOTABLE")
	for _, n := range m.Nodes {
		state, lag, share, promotable := choose(n.Down, "down", "up"), "-", "-", "-"
		if n.Role == "replica" {
			promotable = cmp.Or(n.NotPromotable, "yes")
			if m.Traffic != nil && !n.Down {
				state = choose(n.InPool, "in pool", "out of pool")
			}
		}
		if n.Refusal != "" {
			state = "refusing"
		}
		if n.LagSeconds != nil {
			lag = seconds(*n.LagSeconds, time.Millisecond).String()
		}
		if reads > 0 {
			share = fmt.Sprintf("%.0f%%", 100*float64(n.Reads)/float64(reads))
		}
		w.row("", n.Address, n.Role, state, lag, share, promotable)
	}
	for _, n := range m.Nodes {
		if n.Differs != "" {
			w.row("  " + n.Address + " serves no reads: " + n.Differs)
		}
	}
}

func choose(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

func seconds(s float64, precision time.Duration) time.Duration {
	return time.Duration(s * float64(time.Second)).Round(precision)
}
