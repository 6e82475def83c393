package commands

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/glob"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port"
)

// parameter is one setting of SENTINEL CONFIG. set reports whether it took the value.
type parameter struct {
	name, value string
	set         func(string) bool
}

func textParameter(name string, field *string, valid func(string) bool) parameter {
	return parameter{name, *field, func(value string) bool {
		*field = value
		return valid(value)
	}}
}

func yesNoParameter(name string, field *bool) parameter {
	return parameter{name, []string{"no", "yes"}[oneIf(*field)], func(value string) bool {
		*field = strings.EqualFold(value, "yes")
		return *field || strings.EqualFold(value, "no")
	}}
}

func parameters(g *core.Globals, logLevel *string) []parameter {
	anyText := func(string) bool { return true }
	return []parameter{
		yesNoParameter("resolve-hostnames", &g.ResolveHostnames),
		yesNoParameter("announce-hostnames", &g.AnnounceHostnames),
		// A comma would shift the fields of every hello.
		textParameter("announce-ip", &g.AnnounceIP, func(host string) bool { return !strings.ContainsAny(host, ", \r\n") }),
		{"announce-port", strconv.Itoa(g.AnnouncePort), func(value string) bool {
			n, ok := port.ParseInt(value)
			g.AnnouncePort = clampInt(n)
			return ok && n >= 0 && n <= math.MaxUint16
		}},
		textParameter("sentinel-user", &g.SentinelUser, anyText),
		textParameter("sentinel-pass", &g.SentinelPass, anyText),
		textParameter("loglevel", logLevel, func(level string) bool {
			return slices.Contains(sentinelconf.LogLevels, strings.ToLower(level))
		}),
	}
}

func (d *Driver) config(c *core.Core, call *port.Call) error {
	globals, logLevel := c.Globals(), d.LogLevel()
	known, args := parameters(&globals, &logLevel), call.Args[3:]
	switch action := strings.ToLower(call.Args[2]); {
	case action == "get" && len(args) >= 1:
		return configGet(call, known, args)
	case action != "set" || len(args) < 2:
		return port.Errorf("Only SENTINEL CONFIG GET <option> / SET <option> <value> are supported.")
	}
	if err := configSet(known, args); err != nil {
		return err
	}
	if logLevel != d.LogLevel() {
		if err := d.SetLogLevel(strings.ToLower(logLevel)); err != nil {
			return err
		}
	}
	c.SetGlobals(globals)
	return call.OK()
}

func configGet(call *port.Call, known []parameter, patterns []string) error {
	if len(strings.Join(patterns, " ")) > maxPatternLength {
		return errLongPattern
	}
	var f fields
	for _, p := range known {
		if slices.ContainsFunc(patterns, func(pattern string) bool { return glob.Match(strings.ToLower(pattern), p.name) }) {
			f.text(p.name, p.value)
		}
	}
	call.StringMap(f...)
	return nil
}

func configSet(known []parameter, args []string) error {
	given := make([]bool, len(known))
	for pair := range slices.Chunk(args, 2) {
		i := slices.IndexFunc(known, func(p parameter) bool { return strings.EqualFold(p.name, pair[0]) })
		switch {
		case i < 0:
			return port.Errorf("Invalid argument '%s' to SENTINEL CONFIG SET", pair[0])
		case given[i]:
			return port.Errorf("Duplicate argument '%s' to SENTINEL CONFIG SET", pair[0])
		case len(pair) < 2:
			return port.Errorf("Missing argument '%s' value", pair[0])
		case !known[i].set(pair[1]):
			return port.Errorf("Invalid value '%s' to SENTINEL CONFIG SET '%s'", pair[1], pair[0])
		}
		given[i] = true
	}
	return nil
}
