package port

import (
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port/acl"
)

// loadUsers reads the users afresh. As in Redis, a definition of the default user wins over
// requirepass.
func (s *Server) loadUsers() (*acl.Store, error) {
	settings := &s.opts.Settings
	users := acl.NewStore(s.commands.catalog, settings.AllChannelsByDefault)
	if err := setDefaultPassword(users, settings.RequirePass); err != nil {
		return nil, err
	}
	for _, words := range settings.Users {
		if err := users.Define(words[0], words[1:]...); err != nil {
			return nil, err
		}
	}
	if path := settings.Resolve(settings.ACLFile); path != "" {
		text, err := sentinelconf.ReadText(path)
		if err != nil {
			return nil, err
		}
		if err := users.DefineAll(path, text); err != nil {
			return nil, err
		}
	}
	if user := users.User(acl.DefaultUser); settings.RequirePass != "" && user.Enabled && user.NoPass {
		s.opts.Log.Warn("the Sentinel port needs no password: `user default ... nopass` overrides requirepass")
	}
	return users, nil
}

func setDefaultPassword(users *acl.Store, password string) error {
	if password == "" {
		return users.Set(acl.DefaultUser, "nopass")
	}
	return users.Set(acl.DefaultUser, "resetpass", ">"+password)
}

// SetPassword makes this the default user's only password. An empty one lets anyone in.
// Clients that have logged in stay so.
func (s *Server) SetPassword(password string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.password = password
	err := setDefaultPassword(s.users, password)
	s.usersChanged(nil)
	return err
}

// usersChanged closes the clients that have lost their user or a channel, and has the users saved.
func (s *Server) usersChanged(caller *client) {
	for _, c := range s.clients {
		user := s.users.User(c.user)
		if user == nil ||
			slices.ContainsFunc(c.channels, func(channel string) bool { return !user.AllowsChannel(channel, false) }) ||
			slices.ContainsFunc(c.patterns, func(pattern string) bool { return !user.AllowsChannel(pattern, true) }) {
			c.kill(caller)
		}
	}
	// Without a caller, the change is a password from the configuration. That is not saved: a copy in
	// the state file would go on working after the password was taken out of the configuration.
	if s.opts.Settings.ACLFile == "" && caller != nil {
		var users [][]string
		for _, user := range s.users.Users() {
			users = append(users, user.Words())
		}
		s.opts.UsersChanged(users)
	}
}
