//go:build !linux

package sentinelconf

// isMountPoint reports false: files are mounted one by one in Linux containers only.
func isMountPoint(string) bool { return false }
