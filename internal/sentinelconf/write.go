package sentinelconf

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/google/renameio/v2"
	"golang.org/x/sys/unix"
)

// maxSymlinks is Linux's limit on the links in one path.
const maxSymlinks = 40

// cannotReplace lists the errors by which the system says that a file must keep its place: it is a
// mount point, or its directory may not be changed. A full or failing disk is not among them.
var cannotReplace = []error{syscall.EBUSY, syscall.EXDEV, syscall.EROFS, fs.ErrPermission}

// WriteAtomically gives a file new content and waits for the disk. After a crash, ReadText returns
// either the old text or the new one. The file keeps its mode, and a symbolic link is followed.
// A new file is readable by its owner alone, because it may hold passwords.
func WriteAtomically(path, text string) error {
	path, err := followLinks(path)
	if err != nil {
		return err
	}
	dir := filepath.Dir(path)
	replaceErr := renameio.WriteFile(path, []byte(text), 0o600, renameio.WithTempDir(dir))
	if replaceErr == nil {
		return syncDirectory(dir)
	}
	if !slices.ContainsFunc(cannotReplace, func(kind error) bool { return errors.Is(replaceErr, kind) }) {
		return replaceErr
	}
	file, err := openInPlace(path)
	if err != nil {
		return fmt.Errorf("it can be neither replaced (%w) nor overwritten (%w)", replaceErr, err)
	}
	return errors.Join(overwrite(file, text), file.Close())
}

// CheckWritable returns the reason why WriteAtomically would fail, and changes nothing.
// It cannot foresee a full disk.
func CheckWritable(path string) error {
	path, err := followLinks(path)
	if err != nil {
		return err
	}
	file, err := openInPlace(path)
	if err == nil {
		return file.Close()
	}
	// A file that is missing or may not be written can still be put in place by a rename.
	renameMayWork := errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.EACCES) && !isPinned(path)
	if !renameMayWork {
		return err
	}
	dir := filepath.Dir(path)
	if err := unix.Access(dir, unix.W_OK|unix.X_OK); err != nil {
		return fmt.Errorf("no file can be created in %s: %w", dir, err)
	}
	return nil
}

// followLinks returns the file that path leads to. Unlike filepath.EvalSymlinks, it also follows a
// link to a file that does not exist yet, such as one on a new volume.
func followLinks(path string) (string, error) {
	for range maxSymlinks {
		// filepath.Dir and Join would cancel "link/..", which the system resolves differently.
		dir, name := filepath.Split(path)
		dir, err := filepath.EvalSymlinks(dir + ".")
		if err != nil {
			return "", err
		}
		path = filepath.Join(dir, name)
		target, err := os.Readlink(path)
		if err != nil {
			return path, nil //nolint:nilerr // It is not a link.
		}
		path = target
		if !filepath.IsAbs(target) {
			path = dir + string(filepath.Separator) + target
		}
	}
	return "", fmt.Errorf("%s: %w", path, syscall.ELOOP)
}

func syncDirectory(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// openInPlace opens a file for overwriting, if what is written to it would outlast this process.
func openInPlace(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	var stat unix.Stat_t
	err = unix.Fstat(int(file.Fd()), &stat)
	switch {
	case err != nil:
	case stat.Mode&unix.S_IFMT != unix.S_IFREG:
		err = errors.New("not a regular file")
	case stat.Nlink == 0:
		// An editor on the host has put a new file in place of the mounted one. The mount still
		// shows the old file, which vanishes with the container.
		err = errors.New("the file that is mounted here has been deleted or replaced; mount it again")
	default:
		return file, nil
	}
	file.Close()
	return nil, fmt.Errorf("%s: %w", path, err)
}

// isPinned reports whether no rename can replace a file, even in a writable directory.
func isPinned(path string) bool {
	var file, dir unix.Stat_t
	if unix.Stat(path, &file) != nil || unix.Stat(filepath.Dir(path), &dir) != nil {
		return false
	}
	// In a sticky directory such as /tmp, only these users may replace a file.
	mayReplace := slices.Contains([]int{0, int(file.Uid), int(dir.Uid)}, os.Geteuid())
	return isMountPoint(path) || dir.Mode&unix.S_ISVTX != 0 && !mayReplace
}
