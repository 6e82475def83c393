package main

import (
	"errors"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
)

// shorthands are the flags that stand for one key of the configuration.
var shorthands = []struct {
	flag, key, usage string
	choices          []string
}{
	{flag: "name", key: "master.name", usage: "the master's `name` among Sentinels (default mymaster)"},
	{flag: "master", key: "master.address", usage: "`address` of the master or of one of its replicas"},
	{flag: "sentinels", key: "master.sentinels", usage: "`addresses` of Sentinels whose quorum to join, with commas"},
	{flag: "password-file", key: "master.password_file", usage: "`file` that holds the password for the nodes"},
	{flag: "quorum", key: "master.quorum", usage: "`number` of voters that must find the master down (default a majority)"},
	{flag: "down-after", key: "master.down_after", usage: "`duration` of silence after which a node is down (default 3.5s, and less for a dead process or a lost host)"},
	{
		flag: "reads", key: "master.reads", usage: "read `mode`: master, all-writes, own-writes (default) or stale-ok",
		choices: []string{"master", "all-writes", "own-writes", "stale-ok"},
	},
	{flag: "role", key: "sentinel.role", usage: "`role` in elections: voter (default) or observer", choices: []string{"voter", "observer"}},
	{flag: "sentinel-listen", key: "sentinel.listen", usage: "`address` of the Sentinel port (default 127.0.0.1:26400)"},
	{flag: "state-file", key: "sentinel.state_file", usage: "`file` for the identity and votes (default sentinel-proxy.state)"},
	{flag: "admin-listen", key: "admin.listen", usage: "`address` for metrics and the live page (default 127.0.0.1:9640)"},
	{flag: "log-level", key: "log.level", usage: "log `level`: debug, info (default), warn or error", choices: []string{"debug", "info", "warn", "error"}},
	{flag: "log-format", key: "log.format", usage: "log `format`: text (default), json or redis", choices: []string{"text", "json", "redis"}},
}

// sourceFlags are the flags that say what to run on.
type sourceFlags struct {
	file       string
	listen     []string
	set        []string
	directives []string
}

func (f *sourceFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.SortFlags = false
	registerConfigFlag(cmd, &f.file, "TOML `file` or sentinel.conf to read")
	flags.StringArrayVar(&f.listen, "listen", nil, "`address` for clients, or name=address for one master; may be repeated (default 127.0.0.1:6400)")
	for _, s := range shorthands {
		flags.String(s.flag, "", s.usage)
		if s.choices != nil {
			_ = cmd.RegisterFlagCompletionFunc(s.flag, cobra.FixedCompletions(s.choices, cobra.ShellCompDirectiveNoFileComp))
		}
	}
	flags.StringArrayVar(&f.set, "set", nil, "any other setting as `key=value`, such as proxy.max_clients=1000; may be repeated")
}

func registerConfigFlag(cmd *cobra.Command, file *string, usage string) {
	cmd.Flags().StringVarP(file, "config", "c", "", usage)
	_ = cmd.MarkFlagFilename("config", "toml", "conf")
}

// source takes the file from the flag or from the only argument.
func (f *sourceFlags) source(cmd *cobra.Command, args []string) (config.Source, error) {
	source := config.Source{File: f.file, Directives: f.directives}
	if len(args) > 0 {
		if f.file != "" {
			return source, errors.New("give one configuration file, with or without --config")
		}
		source.File = args[0]
	}
	for _, s := range shorthands {
		if flag := cmd.Flags().Lookup(s.flag); flag.Changed {
			source.Overrides = append(source.Overrides, s.key+"="+flag.Value.String())
		}
	}
	source.Overrides = slices.Concat(source.Overrides, listenOverrides(f.listen), f.set)
	if source.File == "" && len(source.Overrides) == 0 {
		return source, errors.New("give --master, --sentinels or a configuration file; see --help, or try `sentinel-proxy demo`")
	}
	return source, nil
}

// loadOrDefault is for the subcommands that talk to a running process, which may have no file.
func loadOrDefault(file string) (config.Config, error) {
	if file == "" {
		return config.Default(), nil
	}
	return config.Load(file)
}

// listenOverrides joins the addresses of each master, because a later override replaces an earlier.
func listenOverrides(values []string) []string {
	var overrides []string
	for _, value := range values {
		key := "master.listen="
		if name, addr, ok := strings.Cut(value, "="); ok {
			key, value = "master."+name+".listen=", addr
		}
		if i := slices.IndexFunc(overrides, func(o string) bool { return strings.HasPrefix(o, key) }); i >= 0 {
			overrides[i] += "," + value
		} else {
			overrides = append(overrides, key+value)
		}
	}
	return overrides
}

// splitDirectives takes out what redis-sentinel accepts after its file: any line of that file,
// written as "--port 26380".
func splitDirectives(root *cobra.Command, args []string) (ours, directives []string) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	root.InitDefaultHelpFlag()
	root.InitDefaultVersionFlag()
	if len(args) == 0 || strings.HasPrefix(args[0], "-") || strings.HasPrefix(args[0], cobra.ShellCompRequestCmd) {
		return args, nil
	}
	if cmd, _, _ := root.Find(args[:1]); cmd != root {
		return args, nil
	}
	for len(args) > 0 {
		end := 1
		for end < len(args) && !strings.HasPrefix(args[end], "--") {
			end++
		}
		group := args[:end]
		args = args[end:]
		flag, isFlag := strings.CutPrefix(group[0], "--")
		name, value, hasValue := strings.Cut(flag, "=")
		switch {
		case !isFlag || root.Flags().Lookup(name) != nil:
			ours = append(ours, group...)
		case hasValue:
			directives = append(directives, sentinelconf.Join(append([]string{name, value}, group[1:]...)...))
		default:
			directives = append(directives, sentinelconf.Join(append(strings.Fields(name), group[1:]...)...))
		}
	}
	return ours, directives
}
