//go:build kubernetes

package kubernetes

import (
	"archive/tar"
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
)

const (
	proxyImage = "example.test/sentinel-proxy:devel"
	pauseImage = "example.test/pause:devel"
)

// image is one layer of files. No registry is reached, so stand-ins bear the official images' names.
type image struct {
	files map[string][]byte
	err   error
}

func buildImages() error {
	binary := filepath.Join(output, "sentinel-proxy")
	build := exec.Command("go", "build", "-ldflags=-s -w", "-o", binary, "./cmd/sentinel-proxy")
	build.Dir, build.Env = root, append(os.Environ(), "CGO_ENABLED=0")
	if text, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, text)
	}
	busybox := filepath.Join(tools, "root/bin/busybox")
	proxy, pause := newImage(), newImage()
	proxy.copy(binary, "usr/local/bin/sentinel-proxy")
	pause.copy(busybox, "bin/sleep")
	errs := []error{proxy.save(proxyImage, "65532:65532", "sentinel-proxy"), pause.save(pauseImage, "65535", "sleep", "1000d")}
	for server, name := range map[string]string{"redis-8.8": "docker.io/library/redis:8", "valkey-9.1": "docker.io/valkey/valkey:9"} {
		flavor, _, _ := strings.Cut(server, "-")
		i := newImage()
		i.copy(busybox, "bin/sh")
		i.files["usr/local/bin/docker-entrypoint.sh"] = []byte("#!/bin/sh\nexec \"$@\"\n")
		i.addProgram(filepath.Join(tools, "servers", server, "env/bin", flavor+"-server"))
		i.addProgram(filepath.Join(tools, "servers", server, "env/bin", flavor+"-cli"))
		errs = append(errs, i.save(name, "", "docker-entrypoint.sh"))
	}
	return errors.Join(errs...)
}

func newImage() *image { return &image{files: map[string][]byte{}} }

func (i *image) copy(from, to string) {
	content, err := os.ReadFile(from)
	i.files[to], i.err = content, errors.Join(i.err, err)
}

func (i *image) addProgram(path string) {
	i.copy(path, "usr/local/bin/"+filepath.Base(path))
	libraries, err := exec.Command("ldd", path).Output()
	i.err = errors.Join(i.err, err)
	for _, library := range regexp.MustCompile(`/\S+`).FindAllString(string(libraries), -1) {
		if strings.Contains(library, "/../lib/") {
			i.copy(library, "usr/local/lib/"+filepath.Base(library))
		} else {
			i.copy(library, library[1:])
		}
	}
}

// save writes the format of `docker save`.
func (i *image) save(name, user string, entrypoint ...string) error {
	layer, layerErr := archive(i.files)
	config, configErr := json.Marshal(object{
		"architecture": runtime.GOARCH, "os": "linux",
		"config": object{"User": user, "Entrypoint": entrypoint, "Env": []string{"PATH=/usr/local/bin:/bin"}},
		"rootfs": object{"type": "layers", "diff_ids": []string{fmt.Sprintf("sha256:%x", sha256.Sum256(layer))}},
	})
	manifest := fmt.Appendf(nil, `[{"Config": "config.json", "RepoTags": [%q], "Layers": ["layer.tar"]}]`, name)
	whole, err := archive(map[string][]byte{"manifest.json": manifest, "config.json": config, "layer.tar": layer})
	return errors.Join(i.err, layerErr, configErr, err, os.WriteFile(filepath.Join(output, filepath.Base(name)+".tar"), whole, 0o600))
}

func archive(files map[string][]byte) ([]byte, error) {
	var (
		content bytes.Buffer
		errs    []error
	)
	w := tar.NewWriter(&content)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		errs = append(errs, w.WriteHeader(&tar.Header{Name: name, Mode: 0o755, Size: int64(len(files[name]))}))
		_, err := w.Write(files[name])
		errs = append(errs, err)
	}
	errs = append(errs, w.Close())
	return content.Bytes(), errors.Join(errs...)
}
