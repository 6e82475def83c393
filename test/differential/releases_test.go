package differential_test

import (
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

// vocabulary holds the templates that depend on the server's release.
type vocabulary struct {
	reads, writes, briefBlocks, session []string
	// queueable is the part of session that may follow MULTI.
	queueable []string
}

// addition is what a release has beyond Redis 7.0.
type addition struct {
	present                             bool
	reads, writes, briefBlocks, session string
}

func vocabularyOf(release redistest.Release) vocabulary {
	v := vocabulary{reads: reads, writes: writes, briefBlocks: briefBlocks, session: session}
	for _, added := range additions(release) {
		if added.present {
			v.reads = slices.Concat(v.reads, templates(added.reads))
			v.writes = slices.Concat(v.writes, templates(added.writes))
			v.briefBlocks = slices.Concat(v.briefBlocks, templates(added.briefBlocks))
			v.session = slices.Concat(v.session, templates(added.session))
		}
	}
	v.queueable = v.session
	v.session = slices.Concat(v.session, wrongLogins)
	// The others leave a wrong login out of EXEC's reply, which then never ends.
	if !release.AtLeast(7, 2) || release.ValkeyAtLeast(9, 1) {
		v.queueable = v.session
	}
	return v
}

// additions keep fields that expire in a key of their own, which is never listed: Valkey gives
// such a hash a table, whose order differs from server to server.
func additions(r redistest.Release) []addition {
	return []addition{{
		present:     r.AtLeast(7, 2),
		reads:       `ZRANK $zset $word WITHSCORE | ZREVRANK $zset $word WITHSCORE`,
		briefBlocks: `WAITAOF 2 0 0 | WAITAOF 0 0 soon`,
		session:     `CLIENT NO-TOUCH OFF | CLIENT SETINFO LIB-VER $value | CLIENT SETINFO NOSUCH $word`,
	}, {
		present:     r.AtLeast(7, 4),
		reads:       `XREAD STREAMS $stream +`,
		briefBlocks: `XREAD BLOCK 2 STREAMS $stream +`,
	}, {
		present: r.AtLeast(7, 4) || r.ValkeyAtLeast(9, 0),
		reads: `HEXPIRETIME k:fields FIELDS 2 $word $word | HPEXPIRETIME k:fields FIELDS 1 $word | HTTL $hash FIELDS 1 $word
			HPTTL $hash FIELDS 1 $word | HMGET k:fields a b c d e | HSCAN $hash 0 NOVALUES`,
		writes: `HSET k:fields $word $value $word $value | HEXPIREAT k:fields $time FIELDS 2 $word $word
			HPEXPIREAT k:fields 1 FIELDS 1 $word | HPERSIST k:fields FIELDS 1 $word`,
	}, {
		present: r.AtLeast(8, 0) || r.ValkeyAtLeast(9, 1),
		writes: `HSETEX k:fields EXAT $time FIELDS 1 $word $value | HGETEX k:fields PERSIST FIELDS 1 $word
			HGETDEL $hash FIELDS 1 $word`,
	}, {
		present: r.AtLeast(8, 4) || r.ValkeyAtLeast(9, 1),
		writes:  `SET $str $value IFEQ $nat | SET $str $nat IFEQ $nat GET | MSETEX 2 $str $value $str $value EXAT $time`,
	}, {
		present: r.AtLeast(8, 4),
		reads: `DIGEST $str | VCARD k:vectors | VDIM k:vectors | VEMB k:vectors $word | VISMEMBER k:vectors $word
			VGETATTR k:vectors $word | VRANGE k:vectors - + 10 | VSIM k:vectors VALUES 2 1 0 TRUTH`,
		writes: `SET $str $value IFNE $nat | SET $str $value IFDNE 0123456789abcdef | DELEX $str IFEQ $nat | DELEX $str IFDEQ bad
			BITOP DIFF $str $str $str | XDELEX $stream ACKED IDS 1 $nat | XACKDEL $stream g DELREF IDS 1 $nat
			VADD k:vectors VALUES 2 1 1 a | VADD k:vectors VALUES 2 1 5 b | VREM k:vectors $word | VSETATTR k:vectors $word {}`,
		session: `HOTKEYS HELP`,
	}, {
		present: r.AtLeast(8, 8),
		reads: `ARGET k:array $nat | ARMGET k:array $nat $nat | ARGETRANGE k:array 0 5 | ARLEN k:array | ARCOUNT k:array
			ARSCAN k:array 0 99 | ARNEXT k:array | ARLASTITEMS k:array 2 | AROP k:array 0 9 USED | ARGREP k:array 0 9 EXACT $word
			ZUNION 2 $zset $zset AGGREGATE COUNT WITHSCORES`,
		writes: `ARSET k:array $nat $value | ARMSET k:array $nat $word $nat $word | ARINSERT k:array $word | ARRING k:array 4 $word
			ARDEL k:array $nat | ARDELRANGE k:array $nat $nat | ARSEEK k:array $nat | INCREX $str BYINT $int EXAT $time
			XNACK $stream g FAIL IDS 1 $nat | XCFGSET $stream IDMP-MAXSIZE 10`,
	}, {
		present: r.ValkeyAtLeast(9, 0),
		reads:   `ZSCAN $zset 0 MATCH $word NOSCORES | GEOSEARCH k:geo BYPOLYGON 3 -9 -9 9 -9 0 9 ASC`,
		writes:  `DELIFEQ $str $nat`,
		session: `CLIENT CAPA redirect | CLIENT IMPORT-SOURCE OFF | COMMANDLOG HELP | SCRIPT SHOW $sha
			CLIENT KILL NAME nobody | CLIENT KILL ID 999999998 999999999 | CLIENT LIST NAME nobody`,
	}}
}
