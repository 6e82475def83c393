package command_test

import (
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
)

func TestOnlyScriptsThatSurelyReadAlikeMayGoToReplicas(t *testing.T) {
	table := command.Builtin()
	for source, want := range map[string]bool{
		`return 1`: true,
		`return redis.call('GET', KEYS[1]) .. server.pcall ( "hget" , 'h', 'f')`: true,
		`redis.call('SET', 'k', 1) return redis.error_reply(math.floor(1.5))`:    true,
		`return redis.call('DBSIZE')`:                                            true,
		`return redis.call('HSCAN', 'h', 0)`:                                     false,
		`return redis.call('SMEMBERS', 's')[1]`:                                  false,
		`return redis.call('TIME')`:                                              false,
		`return redis.call('OBJECT', 'FREQ', 'k')`:                               false,
		`return redis.call(ARGV[1])`:                                             false,
		`return redis.call('GET' .. ARGV[1], 'k')`:                               false,
		`local call = redis.call return call('GET')`:                             false,
		`return redis['call']('TIME')`:                                           false,
		`return _G['re' .. 'dis'].call('TIME')`:                                  false,
		`return loadstring(ARGV[1])()`:                                           false,
		`return math.random()`:                                                   false,
		`return math['random']()`:                                                false,
		`return redis.REDIS_VERSION`:                                             false,
		`return redis.call('NEWCOMMAND', 'k')`:                                   false,
	} {
		if got := table.ReadsAlikeEverywhere(source); got != want {
			t.Errorf("%s: got %v", source, got)
		}
	}
}

func TestRenamedCommandsHaveOnlyTheirNewNames(t *testing.T) {
	table := command.Builtin().Renamed(command.Renames{"GET": "Fetch", "KEYS": "", "DEL": "SET", "SET": "DEL"})
	for line, want := range map[string]string{"fetch k": "get", "GET k": "unknown", "KEYS *": "unknown", "set k": "del", "TTL k": "ttl"} {
		if got := table.Lookup(split(line)).Name; got != want {
			t.Errorf("%s is taken for %s, not %s", line, got, want)
		}
	}
}
