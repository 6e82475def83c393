package wire

import "testing"

func TestAReplicaThatSaysOffsetOneHasWhatItsBacklogShows(t *testing.T) {
	t.Parallel()
	const replica = "role:slave\r\nslave_repl_offset:1\r\nmaster_repl_offset:723\r\nrepl_backlog_histlen:"
	for backlog, want := range map[string]int64{"723": 723, "0": 1} {
		if got := ParseInfo(replica + backlog + "\r\n").Offset; got != want {
			t.Errorf("with a backlog of %s bytes the offset is %d, want %d", backlog, got, want)
		}
	}
}
