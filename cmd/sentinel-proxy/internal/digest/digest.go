// Package digest sums up the contents of files, so that a process can tell when they have been replaced.
package digest

import (
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path/filepath"
)

// Sum changes with the contents of the files that it was made of.
type Sum [sha256.Size]byte

// Of takes files, and directories for the files in them. It passes over what it cannot read: whoever loads the
// files reports that.
func Of(paths ...string) Sum {
	hash := sha256.New()
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil && info.IsDir() {
			entries, _ := os.ReadDir(path)
			for _, entry := range entries {
				addFile(hash, filepath.Join(path, entry.Name()))
			}
		}
		addFile(hash, path)
	}
	return Sum(hash.Sum(nil))
}

// addFile leaves out what is no regular file: a pipe could be read only once.
func addFile(hash io.Writer, name string) {
	if info, err := os.Stat(name); err == nil && info.Mode().IsRegular() {
		content, _ := os.ReadFile(name)
		fmt.Fprintf(hash, "%d:%s", len(content), content)
	}
}
