package upstream

import (
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/handover"
)

// Record returns the credentials as another process is given them.
func (c Credentials) Record() handover.Login {
	return handover.Login{Given: c.Given, User: c.User, Password: string(c.Password)}
}

// CredentialsFrom undoes Record.
func CredentialsFrom(login handover.Login) Credentials {
	return Credentials{Given: login.Given, User: login.User, Password: config.Secret(login.Password)}
}

// RecordCarried returns the scripts and settings for another process.
func (u *Upstream) RecordCarried() *handover.Carried {
	c, record := &u.Carried, &handover.Carried{Name: u.Route().Settings.Name}
	c.mu.RLock()
	defer c.mu.RUnlock()
	for origin, scripts := range c.oldestFirst {
		for _, s := range scripts {
			record.Scripts = append(record.Scripts, handover.Script{Body: s.Body, Loaded: Origin(origin) == Loaded, Owner: s.owner.Record()})
		}
	}
	for name, s := range c.settings {
		record.Settings = append(record.Settings, handover.Setting{Name: name, Value: s.value, Owner: s.owner.Record()})
	}
	return record
}

// AdoptCarried undoes RecordCarried.
func (u *Upstream) AdoptCarried(record *handover.Carried) {
	for _, s := range record.Scripts {
		origin := Evaluated
		if s.Loaded {
			origin = Loaded
		}
		u.Carried.AddScript([]byte(s.Body), origin, CredentialsFrom(s.Owner), u.Route())
	}
	for _, s := range record.Settings {
		u.Carried.SetSetting(s.Name, s.Value, CredentialsFrom(s.Owner))
	}
}
