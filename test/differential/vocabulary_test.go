package differential_test

import "strings"

// A template is a command whose words that start with $ the generator fills in. A semicolon
// separates commands that stay together. None has a random result, or one that shows the time.

type user struct{ name, rules string }

func (u user) password() string { return u.name + "-password" }

var (
	admin  = user{"admin", "~* &* +@all"}
	getter = user{"getter", "~* +get +set +select"}
)

// users exist on every server.
var users = []user{
	admin,
	{"reader", "~* &* +@read +@connection +@transaction"},
	{"tenant", "~k:str* ~k:list* &c:0 +@all -@dangerous"},
	getter,
}

// oddWords could be mistaken for the end of a line, of a string or of a frame.
var oddWords = []string{"a\r\n+OK", "\r\n$9\r\n", "a\nb", "a\rb", "a\x00b", "\xff\xfe", "%s%n", `"a' \`, ""}

var channels = []string{"c:0", "c:1", "c:2", "c:2\r\n+OK\x00", "__keyspace@0__:k:str0"}

// patterns do not overlap, because Redis tries them in no fixed order.
var patterns = []string{"c:[01]", "c:2*", "__keyspace@*__:k:list*"}

var scripts = []string{
	"return redis.call('GET', KEYS[1])",
	"return redis.call('SET', KEYS[1], ARGV[1])",
	"return {redis.call('INCR', KEYS[1]), redis.call('GET', KEYS[1])}",
	"return redis.pcall('LPUSH', KEYS[1], ARGV[1])",
	"return redis.call('APPEND', 'k:str1', 'undeclared')",
	"return redis.call('GET', 'k:str1')",
	"redis.call('SELECT', 1) return redis.call('SET', KEYS[1], 'elsewhere')",
	"redis.call('APPEND', KEYS[1], 'once') return redis.error_reply('READONLY not really')",
	"redis.call('APPEND', KEYS[1], 'once') return redis.error_reply('NOSCRIPT not really')",
	"return redis.error_reply('LOADING not really')",
	"return redis.status_reply('QUEUED')",
	"return {'message', 'c:0', ARGV[1]}",
	"redis.setresp(3) return {redis.call('HGETALL', 'k:hash0'), {double=1.5}, true, false, {big_number='12'}}",
	"return redis.call('PUBLISH', 'c:1', ARGV[1])",
	"#!lua flags=no-writes\nreturn redis.call('STRLEN', KEYS[1])",
	"return {redis.error_reply('a\\r\\n+b'), redis.status_reply('a\\r\\n+b')}",
	"return nil",
	"not Lua",
}

const library = `#!lua name=lib
redis.register_function('put', function(keys, args) return redis.call('SET', keys[1], args[1]) end)
redis.register_function{function_name='get', flags={'no-writes'},
  callback=function(keys) return redis.call('GET', keys[1]) end}`

func templates(text string) (all []string) {
	for template := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '|' || r == '\n' }) {
		if trimmed := strings.TrimSpace(template); trimmed != "" {
			all = append(all, trimmed)
		}
	}
	return all
}

var reads = templates(`
	GET $str | GET $str | GET $str | GET $big | MGET $str $big $str | STRLEN $str | GETRANGE $str 0 $int | LCS k:str0 k:str1 LEN
	GETBIT $str $nat | BITCOUNT $str | BITPOS $str 1 | BITFIELD_RO $str GET u8 0
	EXISTS $any $any | TYPE $any | EXPIRETIME $any | PEXPIRETIME $any | TTL k:none | DBSIZE | KEYS k:* | SCAN 0 COUNT 1000
	LRANGE $list 0 -1 | LLEN $list | LINDEX $list $int | LPOS $list $word | SORT_RO $list ALPHA
	SORT_RO k:ints BY k:str* GET k:str* GET #
	HGET $hash $word | HGETALL $hash | HMGET $hash $word $word | HKEYS $hash | HVALS $hash | HLEN $hash | HSCAN $hash 0
	SMEMBERS $set | SCARD $set | SISMEMBER $set $member | SMISMEMBER $set $member $member | SINTER $set $set
	SUNION $set $set | SDIFF $set $set | SINTERCARD 2 $set $set | SSCAN $set 0 COUNT 1000 | SRANDMEMBER $set 100
	ZRANGE $zset 0 -1 WITHSCORES | ZSCORE $zset $word | ZMSCORE $zset $word $word | ZRANK $zset $word | ZCARD $zset
	ZRANGEBYSCORE $zset -inf $int | ZUNION 2 $zset $zset WITHSCORES | ZDIFF 2 $zset $zset | ZSCAN $zset 0
	XRANGE $stream - + | XLEN $stream | XREAD COUNT 2 STREAMS $stream $stream 0 0 | XPENDING $stream g
	GEOPOS k:geo $word | GEODIST k:geo a b | GEOSEARCH k:geo FROMLONLAT 0 0 BYRADIUS 900 km ASC
	GEORADIUS_RO k:geo 0 0 900 km ASC | PFCOUNT $hll | PFCOUNT $hll $hll`)

var writes = templates(`
	SET $str $value | SET $str $value | SET $str $nat | SET $big $large | SET $str $value NX GET | SET $str $value EXAT $time
	SETNX $str $value | MSET $str $value $str $value | MSETNX $str $value $str $value | GETSET $str $value | GETDEL $str
	GETEX $str PERSIST | GETEX $str EXAT $time | APPEND $str $word | SETRANGE $str $nat $word | INCR $str | DECRBY $str $int
	INCRBYFLOAT $str 0.5 | SETBIT $str $nat 1 | BITOP XOR $str $str $str | BITFIELD $str INCRBY u8 0 1 GET u8 0
	DEL $any $any | UNLINK $any | RENAME $str $str | RENAMENX $list $list | COPY $hash $hash REPLACE | COPY $str $str DB $db REPLACE
	MOVE $any $db | EXPIREAT $any $time | EXPIREAT $any 1 | PERSIST $any | TOUCH $any $any | OBJECT ENCODING k:ints
	LPUSH $list $value $word | RPUSH $list $word | RPUSH k:ints $nat | LPOP $list | RPOP $list 2 | LSET $list 0 $word
	LREM $list 0 $word | LTRIM $list 0 5 | LMOVE $list $list LEFT RIGHT | LMPOP 2 $list $list LEFT | LINSERT $list BEFORE $word $word
	SORT $list ALPHA STORE $list | SORT $list ALPHA DESC
	HSET $hash $word $word $word $int | HDEL $hash $word | HINCRBY $hash $word $int | HSETNX $hash $word $word
	SADD $set $member $member | SREM $set $member | SMOVE $set $set $member | SUNIONSTORE $set $set $set | SPOP $set 100
	ZADD $zset $int $word $int $word | ZINCRBY $zset 0.5 $word | ZREM $zset $word | ZPOPMIN $zset | ZMPOP 2 $zset $zset MAX
	ZUNIONSTORE $zset 2 $zset $zset | ZRANGESTORE $zset $zset 0 2 | ZINTERSTORE $zset 2 $zset $zset
	XADD $stream $entry $word $value | XTRIM $stream MAXLEN 3 | XGROUP CREATE $stream g 0 MKSTREAM
	XREADGROUP GROUP g c COUNT 1 STREAMS $stream > | XAUTOCLAIM $stream g d 0 0 JUSTID
	GEOADD k:geo $int $int $word | GEORADIUS k:geo 0 0 900 km STORE $zset | GEOSEARCHSTORE $zset k:geo FROMLONLAT 0 0 BYRADIUS 900 km
	PFADD $hll $word $word | PFMERGE $hll $hll`)

var sweeping = templates(`FLUSHDB | FLUSHALL | FLUSHDB ASYNC | SWAPDB $db $db | SCRIPT FLUSH | FUNCTION FLUSH`)

var scripting = templates(`
	EVAL $script 1 $str $word | EVAL $script 1 $str $word | EVALSHA $sha 1 $str $word | EVALSHA $sha 1 $str $word
	EVAL_RO $script 1 $str $word | EVALSHA_RO $sha 1 $str $word | EVALSHA_RO $sha 1 $str $word | EVAL $script $int $str
	SCRIPT LOAD $script | SCRIPT EXISTS $sha $sha | SCRIPT KILL | FUNCTION KILL
	FUNCTION LOAD REPLACE $library | FUNCTION LOAD $library | FUNCTION DELETE lib
	FCALL put 1 $str $word | FCALL get 1 $str | FCALL_RO get 1 $str | FCALL_RO put 1 $str $word`)

// briefBlocks are served at once, or time out after a few milliseconds.
var briefBlocks = templates(`
	BLPOP $list $list 0.002 | BRPOP $list 0.002 | BLMOVE $list $list LEFT RIGHT 0.002 | BRPOPLPUSH $list $list 0.002
	BLMPOP 0.002 2 $list $list LEFT | BZPOPMIN $zset 0.002 | BZPOPMAX $zset $zset 0.002 | BZMPOP 0.002 1 $zset MIN
	XREAD BLOCK 2 STREAMS $stream 0 | XREAD BLOCK 2 STREAMS $stream $ | XREADGROUP GROUP g c BLOCK 2 STREAMS $stream >
	BLPOP $list -1 | BLPOP $list soon | XREAD BLOCK soon STREAMS $stream 0 | WAIT soon 0`)

var blockingNames = strings.Fields("BLPOP BRPOP BLMOVE BRPOPLPUSH BLMPOP BZPOPMIN BZPOPMAX BZMPOP XREAD XREADGROUP VSIM")

// longBlocks wait for one of wakeUps.
var (
	longBlocks = templates(`BLPOP k:listq 0 | BRPOP k:none k:listq 600 | BLMOVE k:listq k:list0q LEFT LEFT 0 | BLMPOP 0 1 k:listq LEFT`)
	wakeUps    = templates(`RPUSH k:listq $word | MULTI ; RPUSH k:listq $word ; LLEN k:listq ; EXEC`)
)

var publishing = templates(`
	PUBLISH $channel $value | PUBLISH $channel $value | PUBLISH $channel $large | SPUBLISH $channel $value
	PUBSUB NUMSUB $channel $channel | PUBSUB SHARDNUMSUB $channel | PUBSUB NUMPAT`)

var subscribing = templates(`
	SUBSCRIBE $channel | SUBSCRIBE $channel $channel $channel | PSUBSCRIBE $pattern | PSUBSCRIBE $pattern $pattern
	SSUBSCRIBE $channel $channel | UNSUBSCRIBE $channel | UNSUBSCRIBE $channel $channel | PUNSUBSCRIBE $pattern
	SUNSUBSCRIBE $channel | UNSUBSCRIBE | PUNSUBSCRIBE | SUNSUBSCRIBE | SUBSCRIBE | PING | PING $word`)

const unsubscribeAll = "UNSUBSCRIBE ; PUNSUBSCRIBE ; SUNSUBSCRIBE"

// session has the commands that change or show a connection's state, and that MULTI can queue.
var session = templates(`
	SELECT $db | SELECT $db | SELECT 0 | SELECT 99 | SELECT one | SELECT
	HELLO | HELLO 2 | HELLO 3 | HELLO 3 | HELLO 4 | HELLO three | HELLO 3 SETNAME $word | HELLO 2 SETNAME $value | HELLO 3 NOSUCH
	HELLO $protocol AUTH $login | HELLO $protocol AUTH $login SETNAME $word | HELLO 3 AUTH admin
	AUTH $login | AUTH $login | AUTH admin admin-password | AUTH | AUTH a b c
	ACL WHOAMI | PING | PING $value | PING a b | ECHO $value | READONLY | READWRITE | ASKING
	CLIENT SETNAME $word | CLIENT SETNAME $value | CLIENT SETNAME | CLIENT GETNAME | CLIENT GETNAME | CLIENT INFO
	CLIENT NO-EVICT ON | CLIENT NO-EVICT OFF | CLIENT NO-EVICT maybe | CLIENT NO-TOUCH ON | CLIENT SETINFO LIB-NAME $word
	CLIENT | CLIENT NOSUCH | CLIENT HELP | CLIENT UNPAUSE | CLIENT REPLY maybe | CLIENT UNBLOCK 999999999 | CLIENT KILL ID 999999999
	CLIENT KILL | CLIENT LIST ID 999999999 | CLIENT LIST TYPE nosuch | UNWATCH`)

var wrongLogins = templates(`HELLO $protocol AUTH admin wrong | AUTH admin wrong | AUTH nobody wrong | AUTH wrong`)

// trackingStarts leave out BCAST on keys that other templates write, because Redis batches those
// invalidations by the turns of its event loop.
var trackingStarts = templates(`
	CLIENT TRACKING ON | HELLO 3 ; CLIENT TRACKING ON | HELLO 3 ; CLIENT TRACKING ON NOLOOP | HELLO 3 ; CLIENT TRACKING ON OPTIN
	HELLO 3 ; CLIENT TRACKING ON OPTOUT | HELLO 3 ; CLIENT TRACKING ON BCAST PREFIX k:broadcast
	MULTI ; HELLO 3 ; CLIENT TRACKING ON ; GET $str ; EXEC`)

var tracking = templates(`
	CLIENT CACHING YES ; GET $str | CLIENT CACHING NO ; GET $str | CLIENT CACHING YES ; MULTI ; GET $str ; GET $str ; EXEC
	CLIENT CACHING YES ; CLIENT GETNAME ; GET $str | CLIENT CACHING YES ; PING ; GET $str | CLIENT TRACKING OFF
	CLIENT TRACKING ON PREFIX a | CLIENT TRACKING ON REDIRECT 999999999 | CLIENT TRACKING maybe | CLIENT TRACKINGINFO | CLIENT GETREDIR`)

var oddities = templates(`
	NOSUCH | NOSUCH $value $word | $empty | OBJECT NOSUCH $str | OBJECT | CONFIG GET maxmemory-policy | CONFIG NOSUCH
	COMMAND COUNT | COMMAND INFO get | COMMAND GETKEYS MSET a b c d | CLUSTER INFO | SENTINEL MASTERS | INFO nosuch
	$odd $odd | CLIENT $odd | CLIENT SETNAME $odd | CLIENT KILL USER $odd | CLIENT TRACKING ON $odd | SELECT $odd | HELLO 3 $odd
	AUTH $odd $odd | CONFIG GET $odd | CONFIG SET $odd $odd | EVALSHA $odd 0 | FCALL $odd 0 | SCAN $odd COUNT 1000
	XGROUP SETID $stream $odd 0
	EXEC | DISCARD | EXEC now | MULTI now | WATCH | RESET now | SCAN nonsense | SCAN 0 COUNT 0 | HSCAN $hash -` +
	// Redis reads a keyword only as far as a zero byte.
	"\nCLIENT REPLY SKIP\x00x ; PING ; PING | HELLO 3 AUTH\x00x $login | XREAD BLOCK\x00x 2 STREAMS $stream $")

var (
	beforeLogin = templates(`
		GET $str | SET $str $word | PING | HELLO 3 | MULTI | SELECT 1 | AUTH wrong | SUBSCRIBE c:0 | CLIENT GETNAME
		EXEC | NOSUCH | GET`)
	// A RESP2 subscriber cannot turn replies on again, and Redis never closes a client that it does not answer.
	whileMuted = templates(`
		SELECT $db | CLIENT SETNAME $word | HELLO 3 | NOSUCH | PING | BLPOP $list 0.002 | MULTI ; INCR $str ; EXEC
		` + unsubscribeAll + " ; HELLO 2")
	afterMulti = templates(`MULTI | WATCH $str | NOSUCH | SAVE | BLPOP k:none 0 | SELECT $db | FLUSHDB | CLIENT TRACKING OFF`)
)

// blanks get no reply, and malformed requests end the connection.
var (
	blanks    = []string{"\r\n", "\n", "  \r\n", "*0\r\n", "*-1\r\n"}
	malformed = []string{"*x\r\n", "*1\r\n$x\r\n", "*1\r\n:1\r\n", "*2\r\n$3\r\nGET\r\n$-1\r\n", "GET \"open\r\n", "*1\r\n$9999999999\r\n"}
)
