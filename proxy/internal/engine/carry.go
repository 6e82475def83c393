package engine

import (
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// carry records what a client has changed on the master that Redis does not replicate: scripts,
// settings and users.
func carry(c *client, op command.Op, spec *command.Spec, args [][]byte) {
	u, owner := c.service.upstream, c.login.identity.Credentials()
	switch {
	case op == command.Eval:
		u.Carried.AddScript(args[1], upstream.Evaluated, owner, c.service.route)
	case op == command.ScriptLoad:
		u.Carried.AddScript(args[2], upstream.Loaded, owner, c.service.route)
	case op == command.ScriptFlush:
		u.Carried.FlushScripts()
	case op == command.FunctionChange:
		c.service.route.Term.FunctionsChanged()
	case op == command.ConfigSet:
		carrySettings(c.service, args[2:], owner)
	case spec.Name == "acl|setuser" && len(args) > 2:
		u.UsersChanged(string(args[2]))
	default:
		var deleted []string
		for _, name := range args[2:] {
			deleted = append(deleted, string(name))
		}
		u.UsersChanged(deleted...)
	}
}

func carrySettings(s *service, pairs [][]byte, owner upstream.Credentials) {
	for pair := range slices.Chunk(pairs, 2) {
		named := func(name string) bool { return strings.EqualFold(name, string(pair[0])) }
		if len(pair) == 2 && slices.ContainsFunc(s.route.Settings.CarrySettings, named) {
			s.upstream.Carried.SetSetting(string(pair[0]), string(pair[1]), owner)
		}
	}
}

// scriptOf returns the script of an EVAL or EVALSHA, if the master is known to have it.
func scriptOf(c *client, r *pipeline.Request) *upstream.Script {
	carried, name := &c.service.upstream.Carried, c.worker.arguments(r.Raw())[1]
	if r.Op == command.Eval {
		return carried.ScriptWithBody(name)
	}
	return carried.Script(name)
}

// codeOf returns what is known of the code that a script or function call runs.
func codeOf(c *client, r *pipeline.Request) upstream.Code {
	s := c.service
	if r.Op == command.FunctionCall {
		return s.route.Term.Function(c.worker.arguments(r.Raw())[1], s.now())
	}
	if script := scriptOf(c, r); script != nil {
		return script.Code
	}
	if r.Op == command.Eval {
		return s.route.ExamineCode(string(c.worker.arguments(r.Raw())[1]))
	}
	return upstream.Code{Waits: true}
}

// introduceScript turns a link's first EVALSHA_RO of a script into EVAL_RO, because replicas do not
// learn scripts from their master.
func introduceScript(c *client, r *pipeline.Request, args [][]byte, l *backend.Link) []byte {
	script := scriptOf(c, r)
	if script == nil || !l.Introduce(script) {
		return r.Raw()
	}
	args[0], args[1] = []byte(c.service.route.Renames.Apply([]string{"EVAL_RO"})[0]), []byte(script.Body)
	return resp.AppendCommand(nil, args...)
}
