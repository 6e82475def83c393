package upstream

import (
	"bytes"
	"crypto/sha1" //nolint:gosec // Redis names scripts by it.
	"encoding/hex"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// Origin says how a script became known.
type Origin uint8

// The origins. Scripts that were only evaluated are forgotten first, as on Redis 7.4.
const (
	Evaluated Origin = iota
	Loaded
)

// maxScripts bounds the scripts of each origin, and maxScriptBytes their bodies together.
var maxScripts = [...]int{Evaluated: 512, Loaded: 8192}

const maxScriptBytes = 16 << 20

// Script is one Lua script that the master has accepted.
type Script struct {
	Body   string
	Code   Code
	sha    string
	owner  Credentials
	origin Origin
}

type setting struct {
	value string
	owner Credentials
}

// Carried is the state that applications keep on the master and Redis does not replicate. Each
// part is set up again as the user who first did so. The zero value is empty.
type Carried struct {
	mu          sync.RWMutex
	byBody      map[string]*Script
	bySHA       map[string]*Script
	oldestFirst [len(maxScripts)][]*Script
	scriptBytes int
	settings    map[string]setting
}

// Script returns the script with the given digest, or nil.
func (c *Carried) Script(sha []byte) *Script {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if script := c.bySHA[string(sha)]; script != nil || len(sha) != hex.EncodedLen(sha1.Size) {
		return script
	}
	return c.bySHA[string(bytes.ToLower(sha))]
}

// AddScript remembers a script that the master has accepted.
func (c *Carried) AddScript(body []byte, origin Origin, owner Credentials, route *Route) {
	if known := c.ScriptWithBody(body); known != nil && known.origin >= origin || len(body) > maxScriptBytes {
		return
	}
	digest := sha1.Sum(body) //nolint:gosec // See the import.
	script := &Script{Body: string(body), sha: hex.EncodeToString(digest[:]), owner: owner, origin: origin}
	script.Code = route.ExamineCode(script.Body)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byBody == nil {
		c.byBody, c.bySHA = map[string]*Script{}, map[string]*Script{}
	}
	if old := c.bySHA[script.sha]; old != nil {
		c.forget(old)
	}
	c.makeRoom(script)
	c.byBody[script.Body], c.bySHA[script.sha] = script, script
	c.oldestFirst[origin] = append(c.oldestFirst[origin], script)
	c.scriptBytes += len(body)
}

// ScriptWithBody returns the script with the given text, or nil.
func (c *Carried) ScriptWithBody(body []byte) *Script {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.byBody[string(body)]
}

func (c *Carried) makeRoom(script *Script) {
	if peers := c.oldestFirst[script.origin]; len(peers) == maxScripts[script.origin] {
		c.forget(peers[0])
	}
	for origin := range c.oldestFirst {
		for len(c.oldestFirst[origin]) > 0 && c.scriptBytes+len(script.Body) > maxScriptBytes {
			c.forget(c.oldestFirst[origin][0])
		}
	}
}

func (c *Carried) forget(script *Script) {
	delete(c.byBody, script.Body)
	delete(c.bySHA, script.sha)
	list := c.oldestFirst[script.origin]
	at := slices.Index(list, script)
	c.oldestFirst[script.origin] = slices.Delete(list, at, at+1)
	c.scriptBytes -= len(script.Body)
}

// FlushScripts forgets all scripts.
func (c *Carried) FlushScripts() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.byBody, c.bySHA, c.scriptBytes = nil, nil, 0
	clear(c.oldestFirst[:])
}

// SetSetting remembers a parameter that the master has accepted from CONFIG SET.
func (c *Carried) SetSetting(name, value string, owner Credentials) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.settings == nil {
		c.settings = map[string]setting{}
	}
	c.settings[strings.ToLower(name)] = setting{value, owner}
}

// refreshSettings takes over changes made by other ways, so that a failover does not undo them.
func (c *Carried) refreshSettings(master *Node) {
	c.mu.RLock()
	settings := maps.Clone(c.settings)
	c.mu.RUnlock()
	for name, before := range settings {
		reply, err := master.do("CONFIG", "GET", name)
		if err != nil || reply.Field(name) == nil {
			continue
		}
		c.mu.Lock()
		if c.settings[name] == before {
			c.settings[name] = setting{string(reply.Field(name).Text()), before.owner}
		}
		c.mu.Unlock()
	}
}

func (c *Carried) commandsByOwner() map[Credentials][][]string {
	c.mu.RLock()
	defer c.mu.RUnlock()
	commands := map[Credentials][][]string{}
	for name, s := range c.settings {
		commands[s.owner] = append(commands[s.owner], []string{"CONFIG", "SET", name, s.value})
	}
	for _, script := range c.bySHA {
		commands[script.owner] = append(commands[script.owner], []string{"SCRIPT", "LOAD", script.Body})
	}
	return commands
}

// restore sets everything up on a new master. A failure does not keep it from serving.
func (c *Carried) restore(master *Node) {
	for owner, commands := range c.commandsByOwner() {
		u := master.upstream
		answers, err := u.runAs(master.ctx, master.Addr, master.patience(), u.clientCredentials(owner), commands...)
		if refused := slices.IndexFunc(answers, resp.Value.IsError); refused >= 0 {
			err = refusedError(answers[refused])
		}
		if err != nil {
			u.options.Log.Warn("scripts or settings were not carried to the new master",
				"address", master.Addr, "user", owner.Name(), "cause", err)
		}
	}
}
