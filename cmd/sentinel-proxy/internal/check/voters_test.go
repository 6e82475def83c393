package check_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

func TestNodeThatAnnouncesAnotherAddress(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 1)
	master, replica := nodes.Master, nodes.Replicas[0]
	host, port := localredis.HostPort(master.Addr)
	_, replicaPort := localredis.HostPort(replica.Addr)
	state := filepath.Join(t.TempDir(), "state")
	text := fmt.Sprintf("sentinel monitor mymaster %s %s 1\nsentinel known-replica mymaster %[1]s %[3]s\n", host, port, replicaPort)
	if err := os.WriteFile(state, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	examine := func() string { return findings(t, "master.address="+master.Addr, "sentinel.state_file="+state) }

	do(t, master, "CONFIG SET replica-announce-ip "+host+" replica-announce-port "+port)
	if text := examine(); strings.Contains(text, "announces itself") {
		t.Errorf("nodes that announce their own addresses gave:\n%s", text)
	}
	do(t, master, "CONFIG SET replica-announce-ip 127.0.0.2 replica-announce-port 0")
	do(t, replica, "CONFIG SET replica-announce-port "+port)
	expect(t, examine(),
		"warning: "+master.Addr+" announces itself as 127.0.0.2:"+port,
		"warning: "+replica.Addr+" announces itself as "+master.Addr)
}
