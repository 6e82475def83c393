package node

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

func TestAChangeInADirectoryOfAuthoritiesReachesTheServer(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	own, dir := redistest.NewAuthority(t).Issue(t), t.TempDir()
	retired := filepath.Join(dir, "retired.pem")
	must(os.Symlink(own.CAFile, filepath.Join(dir, "own.pem")))
	must(os.Symlink(redistest.NewAuthority(t).CAFile, retired))

	file := filepath.Join(t.TempDir(), "node.toml")
	must(os.WriteFile(file, fmt.Appendf(nil, "[redis_tls]\nca_file = %q\ncert_file = %q\nkey_file = %q\n[[master]]\nsentinels = '127.0.0.1:1'\n",
		dir, own.CertFile, own.KeyFile), 0o600))
	a, err := newAccess(config.Source{File: file}, nil)
	must(err)
	applied := a.current.Load()

	must(a.reload())
	if changes := a.current.Load().changesFrom(applied); len(changes) > 0 {
		t.Errorf("the same files gave %q", changes)
	}
	must(os.Remove(retired))
	must(a.reload())
	want := [][]string{{"CONFIG", "SET", "tls-cert-file", own.CertFile}}
	if changes := a.current.Load().changesFrom(applied); !slices.EqualFunc(changes, want, slices.Equal) {
		t.Errorf("got %q, want %q", changes, want)
	}
}
