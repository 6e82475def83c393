package command

import (
	"slices"
	"strings"
)

// Trait is a property of a command that bears on where it is safe to send. Traits combine as bits.
type Trait uint16

// The traits.
const (
	// Fast commands take no noticeable time, whatever the data.
	Fast Trait = 1 << iota
	// SmallReply commands answer with a number or a few words.
	SmallReply
	// Unordered commands list members in an order that differs from node to node.
	Unordered
	// LeavesIdle commands read a key without making it count as used.
	LeavesIdle
	// Publishes marks the commands that send a message to subscribers.
	Publishes
	// Heavy writes can keep a node busy for seconds.
	Heavy
	// Waits marks commands that can keep their connection waiting while the node serves others.
	Waits
	// Cacheable reads give the same reply for as long as their keys stay as they are.
	Cacheable
	// showsData is for commands that tell of stored data though their Access is neither Read nor Write.
	showsData
	// careless commands may answer with other than one well-formed frame, mostly because they copy
	// a client's line breaks into an error.
	careless
	// hasOptions commands must have their arguments looked at.
	hasOptions
)

var namesByTrait = map[Trait]string{
	Fast: `get mget exists strlen type ttl pttl hget hmget hexists hlen hstrlen llen scard sismember smismember
		zcard zscore zmscore zrank zrevrank zcount getbit xlen dbsize`,
	SmallReply: `set setex psetex setnx mset msetnx msetex append setrange setbit incr incrby incrbyfloat decr decrby
		del delex delifeq unlink expire pexpire expireat pexpireat persist rename renamenx copy move restore
		hset hsetnx hmset hsetex hdel hincrby hincrbyfloat hexpire hpexpire hexpireat hpexpireat hpersist
		lpush rpush lpushx rpushx linsert lset lrem ltrim sadd srem smove sinterstore sunionstore sdiffstore
		zadd zincrby zrem zremrangebyscore zremrangebyrank zremrangebylex zunionstore zinterstore zdiffstore zrangestore
		xadd xack xdel xtrim pfadd pfcount pfmerge geoadd bitop bitcount bitpos getbit publish spublish
		exists touch type ttl pttl expiretime pexpiretime strlen hlen hexists hstrlen llen scard sismember
		zcard zscore zrank zrevrank zcount zlexcount xlen dbsize ping multi exec`,
	Unordered:  "hgetall smembers sunion sinter sdiff keys",
	LeavesIdle: "exists type ttl pttl expiretime pexpiretime dbsize keys lolwut",
	Publishes:  "publish spublish",
	Heavy: `flushall flushdb sort sinterstore sunionstore sdiffstore zunionstore zinterstore zdiffstore zrangestore
		geosearchstore bitop`,
	Waits: "flushall flushdb sflush",
	Cacheable: `get mget strlen getrange substr getbit bitcount bitpos exists type hget hmget hexists hstrlen hlen hgetall
		llen lindex lrange lpos scard sismember smismember smembers sinter sunion sdiff sintercard
		zcard zcount zlexcount zscore zmscore zrank zrevrank zrange zrangebyscore zrangebylex
		zrevrange zrevrangebyscore zrevrangebylex xlen xrange xrevrange geopos geodist geohash geosearch`,
	showsData: `scan hscan sscan zscan touch pfcount xpending object xinfo memory|usage randomkey hkeys hvals
		function|list function|dump ft.aggregate ft.cursor ft.hybrid ft.profile ft.info ts.read vinfo vlinks arinfo`,
	careless:   "eval eval_ro evalsha evalsha_ro fcall fcall_ro function script debug module",
	hasOptions: "set sort_ro",
}

var traitsByName = func() map[string]Trait {
	traits := map[string]Trait{}
	for trait, names := range namesByTrait {
		for name := range strings.FieldsSeq(names) {
			traits[name] |= trait
		}
	}
	return traits
}()

// builtinTraits lets a subcommand inherit those of its container.
func builtinTraits(name string) Trait {
	container, _, _ := strings.Cut(name, "|")
	traits := traitsByName[name] | traitsByName[container]
	// By custom, only a module's commands have a dot.
	if strings.Contains(name, ".") {
		traits |= careless
	}
	return traits
}

// Has reports whether the command has the trait.
func (s *Spec) Has(trait Trait) bool { return s.traits&trait != 0 }

// RevealsData reports whether the reply, even an error or a null, can depend on the stored data.
func (s *Spec) RevealsData() bool { return s.Access == Read || s.Access == Write || s.Has(showsData) }

// Call is what one call does, which for a few commands depends on their options.
type Call struct {
	Op     Op
	Access Access
	// Careless is true if the node may answer with other than one well-formed frame.
	Careless bool
	// SmallReply is true if the reply cannot be large.
	SmallReply bool
}

// Call describes a call of the command.
func (s *Spec) Call(args [][]byte) Call {
	// The options of SET follow its value, and those of SORT_RO its key.
	if s.Has(hasOptions) && (len(args) > 3 || s.Access == Read) || s.Op == Blocking {
		return s.callWithOptions(args)
	}
	return s.plainCall()
}

func (s *Spec) plainCall() Call {
	return Call{Op: s.Op, Access: s.Access, Careless: s.Has(careless), SmallReply: s.Has(SmallReply)}
}

func (s *Spec) callWithOptions(args [][]byte) Call {
	call := s.plainCall()
	switch {
	case s.Op == Blocking:
		if _, blocks := s.Timeout(args); !blocks {
			call.Op = Plain
		}
	case s.Access == Write:
		// Redis 8.8 answers SET … IFDEQ … GET twice if the digest is malformed.
		if hasOption(args[3:], "get") {
			call.SmallReply = false
			call.Careless = hasOption(args[3:], "ifdeq") || hasOption(args[3:], "ifdne")
		}
	case hasOption(args[1:], "by") || hasOption(args[1:], "alpha"):
		// Ties are left in the order of the node's hash table, and ALPHA uses the node's locale.
		call.Access = Inspect
	}
	return call
}

func hasOption(args [][]byte, keyword string) bool {
	return slices.ContainsFunc(args, func(arg []byte) bool { return Is(arg, keyword) })
}
