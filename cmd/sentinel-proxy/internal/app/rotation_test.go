package app

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/digest"
	"github.com/sentinel-proxy/sentinel-proxy/config"
)

func TestAnEditWaitsForAReloadWhateverTheFileIsCalled(t *testing.T) {
	for _, name := range []string{"proxy.toml", "redis:6379.toml"} {
		source := config.Source{File: filepath.Join(t.TempDir(), name)}
		write := func(master string) {
			if err := os.WriteFile(source.File, []byte("[[master]]\naddress = '"+master+"'\n"), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		write("127.0.0.1:1")
		loaded, err := source.Load()
		if err != nil {
			t.Fatal(err)
		}
		f := files{loaded: loaded, configuration: digest.Of(source.File)}

		write("127.0.0.1:2")
		if next, err := f.withNewSecrets(source); err != nil || next.Masters[0].Address != "127.0.0.1:1" {
			t.Errorf("%s: the edit was taken up without a reload: %+v, %v", name, next.Masters, err)
		}
	}
}
