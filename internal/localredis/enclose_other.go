//go:build !linux

package localredis

import "errors"

var errNoNamespaces = errors.New("network namespaces need Linux")

// Enclose needs Linux.
func Enclose(func() int) (status int, err error) { return 1, errNoNamespaces }

func enclosed() bool { return false }

func holdNamespace() (pid int, release func(), err error) { return 0, nil, errNoNamespaces }
