package localredis

import (
	"os/exec"
	"strings"
)

// Program returns the name under which a program of Redis, such as "redis-cli", can be run here.
// Some packages of Valkey install only names such as "valkey-cli". Other names come back unchanged.
func Program(name string) string {
	tool, isRedis := strings.CutPrefix(name, "redis-")
	if isRedis && !onPath(name) && onPath("valkey-"+tool) {
		return "valkey-" + tool
	}
	return name
}

func onPath(program string) bool {
	_, err := exec.LookPath(program)
	return err == nil
}
