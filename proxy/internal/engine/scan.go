package engine

import (
	"hash/crc32"
	"strconv"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// A cursor means something only to the server process that issued it. So it goes out with a tag of
// that process above Redis's own bits, and a scan that comes back with another's starts again.
// SCAN may repeat elements; it must not skip any. The whole stays below 2^53 for JavaScript's sake.
const (
	cursorBits = 34
	tagBits    = 53 - cursorBits
)

// cursorTag is never zero, and the same in every proxy.
func cursorTag(node *upstream.Node) uint64 {
	return uint64(crc32.ChecksumIEEE([]byte(node.RunID)))%(1<<tagBits-1) + 1
}

func probeScan(spec *command.Spec, args [][]byte, node *upstream.Node) []byte {
	at := 2
	if spec.Name == "scan" {
		at = 1
	}
	cursor, err := strconv.ParseUint(string(args[at]), 10, cursorBits+tagBits)
	switch tag := cursor >> cursorBits; {
	case err != nil || tag == 0:
		return nil
	case tag == cursorTag(node):
		cursor &= 1<<cursorBits - 1
	default:
		cursor = 0
	}
	args[at] = strconv.AppendUint(nil, cursor, 10)
	return resp.AppendCommand(nil, args...)
}

func tagCursor(reply resp.Value, node *upstream.Node) resp.Value {
	first, rest := reply.Open().Cut()
	cursor, err := strconv.ParseUint(string(first.Text()), 10, cursorBits)
	if err != nil || cursor == 0 {
		return reply
	}
	tagged := strconv.FormatUint(cursorTag(node)<<cursorBits|cursor, 10)
	return append(resp.AppendBulk(resp.AppendHeader(nil, resp.Array, 2), tagged), rest...)
}
