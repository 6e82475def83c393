package redisconn

import (
	"bytes"
	"net"
	"strconv"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// Info is the text of a reply to INFO.
type Info []byte

// Text returns a field's value, or "" if there is no such field.
func (i Info) Text(field string) string { return string(i.value(field)) }

// Int returns a field's value as a number, or zero if it is none.
func (i Info) Int(field string) int64 {
	if n, ok := resp.ParseInt(i.value(field)); ok {
		return n
	}
	return 0
}

func (i Info) value(field string) []byte {
	_, rest, _ := bytes.Cut(i, []byte("\n"+field+":"))
	value, _, _ := bytes.Cut(rest, []byte("\r"))
	return value
}

// Server returns "Redis" or "Valkey", and its version. Valkey also gives a version of Redis, for old clients.
func (i Info) Server() (name, version string) {
	if valkey := i.Text("valkey_version"); valkey != "" {
		return "Valkey", valkey
	}
	return "Redis", i.Text("redis_version")
}

// IsMaster reports whether the node is in that role.
func (i Info) IsMaster() bool { return i.Text("role") == "master" }

// IsLinked reports whether a replica's link to its master is up.
func (i Info) IsLinked() bool { return i.Text("master_link_status") == "up" }

// MasterAddr returns the "host:port" that a replica follows.
func (i Info) MasterAddr() string {
	return net.JoinHostPort(i.Text("master_host"), i.Text("master_port"))
}

// ReplicaOffsets returns what each linked replica has last acknowledged, by its "host:port".
func (i Info) ReplicaOffsets() map[string]int64 {
	offsets := map[string]int64{}
	for n := range i.Int("connected_slaves") {
		fields := map[string]string{}
		for field := range strings.SplitSeq(i.Text("slave"+strconv.FormatInt(n, 10)), ",") {
			key, value, _ := strings.Cut(field, "=")
			fields[key] = value
		}
		offsets[net.JoinHostPort(fields["ip"], fields["port"])], _ = strconv.ParseInt(fields["offset"], 10, 64)
	}
	return offsets
}
