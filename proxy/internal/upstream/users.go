package upstream

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

const (
	// auditInterval bounds how long a change made directly on a node goes unnoticed.
	auditInterval = 500 * time.Millisecond
	// deniedInterval is the pause after a refusal, each of which lands in the node's ACL log.
	deniedInterval = time.Minute
	// maxChangedUsers bounds the names that are remembered. Past it, every user counts as changed.
	maxChangedUsers = 1024
)

// rules are one node's ACL users.
type rules struct {
	// generation is that of users when the node was asked.
	generation uint64
	// byUser is nil if the node would not tell.
	byUser map[string]string
}

// users compares the nodes' ACLs, which Redis does not replicate. Its maps are copied on write.
type users struct {
	// generation counts the changes that were made through this proxy, and changed names their users.
	generation uint64
	changed    map[string]bool
	allChanged bool
	byNode     map[*Node]*rules
}

func (u users) with(node *Node, r *rules) users {
	byNode := make(map[*Node]*rules, len(u.byNode)+1)
	maps.Copy(byNode, u.byNode)
	byNode[node] = r
	if r == nil {
		delete(byNode, node)
	}
	u.byNode = byNode
	return u
}

// on returns a user's rules on the node at an address, or "" if they are not known.
func (u users) on(addr, user string) string {
	for node, found := range u.byNode {
		if node.Addr == addr {
			return found.byUser[user]
		}
	}
	return ""
}

// Trusts reports whether a replica may be left to judge what a user is permitted.
func (r *Route) Trusts(replica *Node, user string) bool {
	theirs, masters := r.users.byNode[replica], r.users.byNode[r.Term.Master]
	if theirs == nil || masters == nil {
		return false
	}
	changed := r.users.allChanged || r.users.changed[user]
	if theirs.byUser == nil || masters.byUser == nil {
		return !changed
	}
	current := theirs.generation == r.users.generation && masters.generation == r.users.generation
	return (current || !changed) && theirs.byUser[user] == masters.byUser[user] && masters.byUser[user] != ""
}

// SameUsers reports whether no change of the users' rules has been made or found since an earlier route.
func (r *Route) SameUsers(earlier *Route) bool {
	return r.users.generation == earlier.users.generation && maps.Equal(r.users.byNode, earlier.users.byNode)
}

// UsersChanged keeps the reads of the named users, or of all if none is named, on the master until
// the nodes have been compared again.
func (u *Upstream) UsersChanged(names ...string) {
	if term := u.Route().Term; term != nil {
		term.permits.withdraw(func(user string) bool { return len(names) == 0 || slices.Contains(names, user) })
	}
	u.update(func(r *Route) {
		r.users.generation++
		if r.users.allChanged || len(names) == 0 || len(r.users.changed)+len(names) > maxChangedUsers {
			r.users.allChanged, r.users.changed = true, nil
			return
		}
		changed := map[string]bool{}
		maps.Copy(changed, r.users.changed)
		for _, name := range names {
			changed[name] = true
		}
		r.users.changed = changed
	})
}

// userAudit keeps one node's rules in the route.
type userAudit struct {
	term *Term
	node *Node
	due  time.Time
}

func (a *userAudit) runIfDue() {
	if time.Now().Before(a.due) {
		return
	}
	u := a.term.upstream
	known := u.Route().users
	reply, err := a.node.do("ACL", "LIST")
	if err != nil || reply.HasCode("BUSY") {
		return
	}
	found := &rules{generation: known.generation}
	a.due = time.Now().Add(deniedInterval)
	if !reply.IsError() {
		a.due, found.byUser = time.Now().Add(auditInterval), parseRules(reply)
	}
	old := known.byNode[a.node]
	if a.node == a.term.Master && old != nil && !maps.Equal(old.byUser, found.byUser) {
		a.term.permits.withdraw(func(user string) bool { return old.byUser[user] != found.byUser[user] })
	}
	if old == nil || old.generation != found.generation || !maps.Equal(old.byUser, found.byUser) {
		u.updateTerm(a.term, func(r *Route) { r.users = r.users.with(a.node, found) })
	}
}

// parseRules leaves out passwords, of which only the master is the judge.
func parseRules(reply resp.Value) map[string]string {
	byUser := map[string]string{}
	for _, line := range reply.Elements() {
		name, rule, _ := strings.Cut(strings.TrimPrefix(string(line.Text()), "user "), " ")
		words := slices.DeleteFunc(strings.Fields(rule), func(word string) bool {
			return word[0] == '#' || word == "nopass" || strings.HasSuffix(word, "sanitize-payload")
		})
		sortCommands(words)
		byUser[name] = strings.Join(words, " ")
	}
	return byUser
}

// sortCommands orders each run of single commands, which Redis before 7.2 lists in the order of a
// hash table. Their places among the categories do matter.
func sortCommands(words []string) {
	endsRun := func(word string) bool { return len(word) < 2 || word[0] != '+' && word[0] != '-' || word[1] == '@' }
	for len(words) > 0 {
		end := slices.IndexFunc(words, endsRun)
		if end < 0 {
			end = len(words)
		}
		slices.Sort(words[:end])
		words = words[min(end+1, len(words)):]
	}
}
