package upstream

import "sync"

// maxLogins bounds the users whose newest credentials are remembered.
const maxLogins = 4096

// logins has, for each user, the credentials that the master has most lately accepted from a client.
type logins struct {
	mu     sync.Mutex
	byUser map[string]Credentials
}

// NoteLogin is called when the master has accepted a client's credentials.
func (u *Upstream) NoteLogin(accepted Credentials) {
	l := &u.logins
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byUser == nil || len(l.byUser) >= maxLogins {
		l.byUser = map[string]Credentials{}
	}
	l.byUser[accepted.Name()] = accepted
}

// OtherLogins returns what else is known by which a user may be able to log in.
func (u *Upstream) OtherLogins(user string) (known []Credentials) {
	if own := u.ownCredentials(); own.Given && own.Name() == user {
		known = append(known, own)
	}
	u.logins.mu.Lock()
	defer u.logins.mu.Unlock()
	if latest, ok := u.logins.byUser[user]; ok {
		known = append(known, latest)
	}
	return known
}
