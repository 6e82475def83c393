package node

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
)

// serverConfig puts the user's settings first, so that these win.
func (n *node) serverConfig(s *secrets, replicaOf string) (string, error) {
	var text strings.Builder
	add := func(words ...string) { text.WriteString(sentinelconf.Join(words...) + "\n") }
	own, err := n.redisConfig()
	if err != nil {
		return "", err
	}
	text.WriteString(own + "\n")
	dir, err := filepath.Abs(n.Dir)
	if err != nil {
		return "", err
	}
	host, port, _ := net.SplitHostPort(n.Address)
	add("dir", dir)
	add("daemonize", "no")
	add("replica-announce-ip", host)
	if n.Bind != "" {
		add("bind", n.Bind)
	}
	if s.tls == nil {
		add("port", port)
	} else {
		add("port", "0")
		add("tls-port", port)
		add("tls-replication", "yes")
		add("tls-cert-file", s.tls.CertFile)
		add("tls-key-file", s.tls.KeyFile)
		if info, err := os.Stat(s.tls.CAFile); err == nil && info.IsDir() {
			add("tls-ca-cert-dir", s.tls.CAFile)
		} else {
			add("tls-ca-cert-file", s.tls.CAFile)
		}
	}
	for _, rules := range s.users() {
		add(append([]string{"user"}, rules...)...)
	}
	if own := s.toServers; own.Username != "" {
		add("masteruser", own.Username)
	}
	if own := s.toServers; own.Password != "" {
		add("masterauth", string(own.Password))
	}
	if replicaOf != "" {
		add(withAddr(replicaOf, "replicaof")...)
	}
	return text.String(), nil
}

func (n *node) redisConfig() (string, error) {
	if n.RedisConfig == "" {
		return "", nil
	}
	text, err := os.ReadFile(n.RedisConfig)
	if err == nil {
		err = checkRedisConfig(string(text), n.access.toServers().Username)
	}
	if err != nil {
		return "", fmt.Errorf("--redis-config: %w", err)
	}
	return string(text), nil
}

// checkRedisConfig refuses the settings that a later line could not undo.
func checkRedisConfig(text, ownUser string) error {
	for line := range strings.Lines(text) {
		words := strings.Fields(strings.ToLower(strings.NewReplacer(`"`, "", "'", "").Replace(line)))
		if len(words) < 2 {
			continue
		}
		switch name, value := words[0], words[1]; name {
		case "replicaof", "slaveof":
			return fmt.Errorf("remove %s: the voters decide who is master", name)
		case "requirepass", "aclfile":
			return fmt.Errorf("remove %s: give passwords with --client-password-file, and further users as `user` lines", name)
		case "user":
			if value == "default" || value == strings.ToLower(ownUser) {
				return fmt.Errorf("remove user %s: it is made from the passwords that this command is given", value)
			}
		case "include":
			return errors.New("remove include, and give its lines here: they could set a role unseen")
		case "rename-command":
			if slices.Contains([]string{"acl", "config", "info", "ping", "replicaof"}, value) {
				return fmt.Errorf("remove rename-command %s: this command needs it", value)
			}
		case "dbfilename", "appendfilename", "appenddirname":
			if value != snapshotFile && value != logFile && value != logDir {
				return fmt.Errorf("remove %s: the data is looked for under the default names", name)
			}
		}
	}
	return nil
}
