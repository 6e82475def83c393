package compat

import (
	"regexp"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

// rewording turns a part of a rendered reply of a later release into what Redis 7.0 gives there.
type rewording struct {
	later *regexp.Regexp
	older string
}

func reword(later, older string) rewording { return rewording{regexp.MustCompile(later), older} }

// The port answers as Redis 7.0 does. These are all the ways in which the replies of later releases
// differ in the tests: texts, and fields that they added. Any other difference fails a test.
var (
	sinceRedis72 = []rewording{
		reword(`CONFIG GET <param> .* are supported`, `CONFIG GET <option> / SET <option> <value> are supported`),
		reword(`HELLO <proto> AUTH`, `HELLO AUTH`),
		reword(`NOPERM User \w+ has`, `NOPERM this user has`),
		reword(`"User \w+ has no perm`, `"This user has no perm`),
		reword(`No permissions to access a channel`, `this user has no permissions to access one of the channels used as arguments`),
		reword(` \$"entry-id" :"\d+" \$"timestamp-created" :"\d+" \$"timestamp-last-updated" :"\d+"`, ``),
		// Hints for clients of a cluster.
		reword(`\$"request_policy:all_nodes" \$"response_policy:all_succeeded"`, ``),
		reword(`(getkeys|getkeysandflags)" :"-3"`, `$1" :"-4"`),
		reword(`sentinel\|config" :"-4"`, `sentinel|config" :"-3"`),
		// Since Redis 8 and Valkey 8.
		reword(`sentinel_total_tilt:\d+\\r\\n`, ``),
		reword(`(unknown command '\w+')"`, `$1, with args beginning with: "`),
		reword(` \$"array"`, ``),
		reword(`(subscribe" .*)\+"denyoom" `, `$1`),
	}
	inValkey = []rewording{
		reword(`\$"server" \$"valkey"`, `$$"server" $$"redis"`),
		reword(`\$"modules" \*\[.\[\$"name" \$"lua".*`, `$$"modules" *[]]`),
		reword(` \$"databases" \$"alldbs"| alldbs`, ``),
		reword(`This instance (.*) a configuration file (.*) in the configuration`,
			`This Redis instance $1 a Redis configuration file $2 in the Redis configuration`),
		reword(`Unknown failover option specified`, `wrong number of arguments for 'sentinel|failover' command`),
		// A Sentinel runs no scripts, so it is never busy, and has no MULTI.
		reword(`(client\|.*"stale")( \+"no_multi")? \+"allow_busy"`, `$1`),
	}
	ownVersion = reword(`\$"version" \$"[\d.]+"`, `$$"version" $$"7.0.15"`)
	// defaultFlag is a flag that concerns RESTORE, and that every new user has since Redis 7.2.
	defaultFlag = regexp.MustCompile(` (\$"sanitize-payload"|sanitize-payload)`)
)

// alike returns a stock Sentinel's reply and ours without the known differences between releases.
func alike(release redistest.Release, stocks, ours string) (want, got string) {
	rewordings := []rewording{ownVersion}
	if release.AtLeast(7, 2) {
		rewordings = append(rewordings, sinceRedis72...)
		stocks, ours = defaultFlag.ReplaceAllString(stocks, ""), defaultFlag.ReplaceAllString(ours, "")
	}
	if release.Valkey {
		rewordings = append(rewordings, inValkey...)
	}
	for _, r := range rewordings {
		stocks = r.later.ReplaceAllString(stocks, r.older)
	}
	return stocks, ours
}

// forRelease removes the condition that a line of a script may start with, and reports whether
// the release meets it.
func forRelease(release redistest.Release, line string) (rest string, applies bool) {
	for condition, met := range map[string]bool{
		"[redis] ":     !release.Valkey,
		"[redis 7.0] ": !release.AtLeast(7, 2),
		"[valkey 9] ":  release.ValkeyAtLeast(9, 0),
	} {
		if rest, found := strings.CutPrefix(line, condition); found {
			return rest, met
		}
	}
	return line, true
}
