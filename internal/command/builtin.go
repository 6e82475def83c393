package command

import "strings"

// family is commands that are described alike.
type family struct {
	access Access
	op     Op
	arity  int
	keys   []keySpec
	names  string
}

var (
	firstKey     = []keySpec{keyRange(1, 1, 1)}
	secondKey    = []keySpec{keyRange(2, 2, 1)}
	firstTwoKeys = []keySpec{keyRange(1, 2, 1)}
	onlyKeys     = []keySpec{keyRange(1, -1, 1)}
)

// dataCommands serve until the server has described its own, and for servers that will not.
var dataCommands = []family{
	{access: Read, names: "dbsize keys lolwut"},
	{access: Read, keys: onlyKeys, names: "exists mget sdiff sinter sunion"},
	{access: Read, keys: firstTwoKeys, names: "lcs"},
	{access: Read, keys: []keySpec{countedKeys(1)}, names: "sintercard zdiff zinter zintercard zunion"},
	{access: Read, keys: firstKey, names: `bitcount bitfield_ro bitpos dump expiretime geodist geohash geopos
		georadius_ro georadiusbymember_ro geosearch get getbit getrange hexists hget hgetall hlen hmget
		hrandfield hstrlen lindex llen lpos lrange pexpiretime pttl scard sismember smembers smismember
		srandmember strlen substr ttl type xlen xrange xrevrange zcard zcount zlexcount zmscore zrandmember
		zrange zrangebylex zrangebyscore zrank zrevrange zrevrangebylex zrevrangebyscore zrevrank zscore`},

	{access: Write, names: "flushall flushdb swapdb georadius georadiusbymember"},
	{access: Write, keys: onlyKeys, names: "del pfmerge sdiffstore sinterstore sunionstore unlink"},
	{access: Write, keys: []keySpec{keyRange(1, -1, 2)}, names: "mset msetnx"},
	{access: Write, keys: []keySpec{keyRange(2, -1, 1)}, names: "bitop"},
	{access: Write, keys: firstTwoKeys, names: "copy geosearchstore lmove rename renamenx rpoplpush smove zrangestore"},
	{access: Write, keys: []keySpec{countedKeys(1)}, names: "lmpop zmpop"},
	{access: Write, keys: []keySpec{keyRange(1, 1, 1), countedKeys(2)}, names: "zdiffstore zinterstore zunionstore"},
	{access: Write, keys: secondKey, names: "pfdebug xgroup"},
	{access: Write, keys: firstKey, names: `append bitfield decr decrby expire expireat geoadd getdel getex getset
		hdel hincrby hincrbyfloat hmset hset hsetnx incr incrby incrbyfloat linsert lpop lpush lpushx lrem lset
		ltrim move persist pexpire pexpireat pfadd psetex restore rpop rpush rpushx sadd set setbit setex setnx
		setrange spop srem xack xadd xautoclaim xclaim xdel xsetid xtrim zadd zincrby zpopmax zpopmin zrem
		zremrangebylex zremrangebyrank zremrangebyscore`},
}

// overrides hold what a server's flags do not tell, and win over them.
var overrides = []family{
	// These can name keys in ways that their declared positions miss.
	{access: Read, names: "sort_ro"},
	{access: Write, names: "sort"},
	{access: Write, op: Solitary, names: "migrate debug module|load module|loadex module|unload"},

	// A replica would answer these about itself, or change its own copy.
	{access: Inspect, keys: onlyKeys, names: "touch pfcount"},
	{access: Inspect, keys: firstKey, names: "xpending"},
	// RANDOMKEY on a replica can name an expired key. The lists of HKEYS and HVALS line up only if
	// both come from one node.
	{access: Inspect, names: "randomkey"},
	{access: Inspect, keys: firstKey, names: "hkeys hvals"},
	// These show how one node has laid a value out.
	{access: Inspect, keys: firstKey, names: "arinfo vinfo vlinks"},
	{access: Inspect, names: `object xinfo memory|usage memory|stats memory|doctor time lastsave command pubsub
		config|get latency|latest latency|history latency|histogram latency|doctor
		acl|whoami acl|list acl|users acl|getuser acl|cat acl|dryrun acl|genpass script|exists function|list
		function|dump module|list client|help cluster asking readonly readwrite pfselftest`},
	{access: Write, names: "cluster|flushslot"},
	{access: Act, names: `publish spublish acl config latency memory module script slowlog function
		save bgsave bgrewriteaof`},

	{access: Inspect, op: Ping, names: "ping echo"},
	{access: Inspect, op: Info, names: "info"},
	{access: Inspect, op: Role, arity: 1, names: "role"},
	{access: Inspect, op: Scan, arity: -2, names: "scan"},
	{access: Inspect, op: Scan, arity: -3, keys: firstKey, names: "hscan sscan zscan"},
	{access: Inspect, op: Wait, arity: 3, names: "wait"},
	{access: Inspect, op: Wait, arity: 4, names: "waitaof"},
	{access: Inspect, op: Monitor, arity: 1, names: "monitor"},
	{access: Inspect, op: Slowlog, names: "slowlog|get slowlog|len commandlog|get commandlog|len"},
	{access: Act, op: Slowlog, names: "slowlog|reset commandlog|reset"},
	{access: Inspect, op: Subscription, arity: -2, names: "subscribe psubscribe ssubscribe"},
	{access: Inspect, op: Subscription, names: "unsubscribe punsubscribe sunsubscribe"},
	{access: Act, op: ConfigSet, arity: -4, names: "config|set"},
	{access: Act, op: ACLChange, names: "acl|setuser acl|deluser acl|load"},
	{access: Act, op: Solitary, names: "client|pause"},
	{access: Act, op: Interrupt, names: "script|kill function|kill client|unpause"},
	{access: Inspect, op: Interrupt, names: "function|stats"},
	{access: Act, op: Topology, names: "replicaof slaveof failover shutdown sync psync replconf"},
	{access: Inspect, op: Intruder, names: "post host:"},
	{access: Inspect, op: Flag, arity: -3, names: "client|no-evict client|no-touch client|capa"},
	{access: Inspect, op: Setting, names: "client script|debug"},
	{access: Inspect, op: Fieldset, arity: -4, names: "himport|prepare"},
	{access: Inspect, op: Fieldset, arity: 3, names: "himport|discard"},
	{access: Inspect, op: Fieldset, arity: 2, names: "himport|discardall"},

	{access: Write, op: Blocking, arity: -3, keys: []keySpec{keyRange(1, -2, 1)}, names: "blpop brpop bzpopmax bzpopmin"},
	{access: Write, op: Blocking, arity: -4, keys: firstTwoKeys, names: "blmove brpoplpush"},
	{access: Write, op: Blocking, arity: -5, keys: []keySpec{countedKeys(2)}, names: "blmpop bzmpop"},
	{access: Write, op: Blocking, arity: -7, keys: streamKeys, names: "xreadgroup"},
	{access: Read, op: Blocking, arity: -4, keys: streamKeys, names: "xread"},

	// A script can touch keys that it does not declare.
	{access: Write, op: Eval, arity: -3, names: "eval"},
	{access: Read, op: Eval, arity: -3, names: "eval_ro"},
	{access: Write, op: EvalSHA, arity: -3, names: "evalsha"},
	{access: Read, op: EvalSHA, arity: -3, names: "evalsha_ro"},
	{access: Write, op: FunctionCall, arity: -3, names: "fcall"},
	{access: Read, op: FunctionCall, arity: -3, names: "fcall_ro"},
	{access: Inspect, op: ScriptLoad, arity: 3, names: "script|load"},
	{access: Act, op: ScriptFlush, names: "script|flush"},
	{access: Write, op: FunctionChange, names: "function|delete function|flush function|load function|restore"},

	{access: Inspect, op: Auth, arity: -2, names: "auth"},
	{access: Inspect, op: Hello, names: "hello"},
	{access: Inspect, op: Select, arity: 2, names: "select"},
	{access: Inspect, op: Reset, arity: 1, names: "reset"},
	{access: Inspect, op: Quit, names: "quit"},

	// EXEC ends a transaction even when it is malformed.
	{access: Inspect, op: Exec, names: "exec"},
	{access: Inspect, op: Multi, arity: 1, names: "multi"},
	{access: Inspect, op: Discard, arity: 1, names: "discard"},
	{access: Inspect, op: Watch, arity: -2, names: "watch"},
	{access: Inspect, op: Unwatch, arity: 1, names: "unwatch"},

	{access: Inspect, op: ClientID, arity: 2, names: "client|id"},
	{access: Inspect, op: ClientGetName, arity: 2, names: "client|getname"},
	{access: Inspect, op: ClientSetName, arity: 3, names: "client|setname"},
	{access: Inspect, op: ClientSetInfo, arity: 4, names: "client|setinfo"},
	{access: Inspect, op: ClientInfo, arity: 2, names: "client|info"},
	{access: Inspect, op: ClientList, names: "client|list"},
	{access: Act, op: ClientKill, arity: -3, names: "client|kill"},
	{access: Act, op: ClientUnblock, arity: -3, names: "client|unblock"},
	{access: Inspect, op: ClientReply, arity: 3, names: "client|reply"},
	{access: Inspect, op: ClientTracking, arity: -3, names: "client|tracking"},
	{access: Inspect, op: ClientCaching, arity: 3, names: "client|caching"},
	{access: Inspect, op: ClientGetRedirect, arity: 2, names: "client|getredir"},
	{access: Inspect, op: ClientTrackingInfo, arity: 2, names: "client|trackinginfo"},
	{access: Inspect, op: ClientNotifications, arity: -3, names: "client|maint_notifications"},
}

// Builtin returns the table for a server that has not described its commands.
func Builtin() *Table {
	table := &Table{commands: map[string]*Spec{}}
	table.addFamilies(dataCommands)
	table.addFamilies(overrides)
	table.addFamilies(moduleOverrides)
	return table
}

func (t *Table) addFamilies(families []family) {
	for _, f := range families {
		for name := range strings.FieldsSeq(f.names) {
			t.add(Spec{Name: name, Access: f.access, Op: f.op, arity: f.arity, keys: f.keys})
		}
	}
}

// add replaces a command, but keeps the subcommands that it has.
func (t *Table) add(spec Spec) {
	spec.traits |= builtinTraits(spec.Name)
	spec.Number = numberOf(spec.Name)
	name, subcommand, nested := strings.Cut(spec.Name, "|")
	container := t.commands[name]
	if container == nil {
		container = &Spec{Name: name, Number: numberOf(name)}
		t.commands[name] = container
		t.short.add(name, container)
	}
	if !nested {
		spec.subcommands = container.subcommands
		*container = spec
		return
	}
	if container.subcommands == nil {
		container.subcommands = map[string]*Spec{}
	}
	container.subcommands[subcommand] = &spec
}
