// Package acl holds the users of the Sentinel port, in the rule language of Redis and Valkey.
// It decides who may run what, does no I/O, and calls only package glob.
package acl

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"slices"
	"strings"
)

// DefaultUser is who a new connection is.
const DefaultUser = "default"

// Catalog holds every command and subcommand by its Name.
type Catalog map[string]*Command

// User is never changed once a Store has returned it.
type User struct {
	Name    string
	Enabled bool
	NoPass  bool
	// Hashes holds the SHA-256 of each password, in hexadecimal.
	Hashes []string
	// Selectors is never empty. The first holds the rules that stand outside parentheses.
	Selectors []Selector
	// sanitize is one of two flags that concern RESTORE, and is kept only to be shown and saved.
	sanitize string
}

// Reason says why a request was denied, in the words of ACL LOG.
type Reason string

// The reasons.
const (
	DeniedCommand Reason = "command"
	DeniedChannel Reason = "channel"
	DeniedAuth    Reason = "auth"
	// DeniedCertificate means that a client's certificate names no enabled user.
	DeniedCertificate Reason = "tls-cert"
)

// Denial is why a request was denied, and the command or channel at fault.
type Denial struct {
	Reason Reason
	Object string
}

// Check returns nil if one selector allows the whole request.
func (u *User) Check(r Request) *Denial {
	denial := Denial{DeniedCommand, r.Command.Name}
	for i := range u.Selectors {
		selector := &u.Selectors[i]
		if !selector.allowsCommand(r) {
			continue
		}
		denied := slices.IndexFunc(r.Channels, func(channel string) bool {
			return !selector.allowsChannel(channel, r.Patterns)
		})
		if denied < 0 {
			return nil
		}
		denial = Denial{DeniedChannel, r.Channels[denied]}
	}
	return &denial
}

// AllowsChannel reports whether the user may keep a subscription.
func (u *User) AllowsChannel(channel string, isPattern bool) bool {
	return slices.ContainsFunc(u.Selectors, func(s Selector) bool { return s.allowsChannel(channel, isPattern) })
}

// Accepts reports whether the user can log in with this password.
func (u *User) Accepts(password string) bool {
	given, matches := []byte(hash(password)), 0
	for _, known := range u.Hashes {
		matches |= subtle.ConstantTimeCompare(given, []byte(known))
	}
	return u.Enabled && (u.NoPass || matches == 1)
}

// Flags returns the user's flags as ACL GETUSER shows them.
func (u *User) Flags() []string {
	flags := []string{"off"}
	if u.Enabled {
		flags[0] = "on"
	}
	if u.NoPass {
		flags = append(flags, "nopass")
	}
	if u.sanitize != "" {
		flags = append(flags, u.sanitize)
	}
	return flags
}

// Words returns the user's name, then rules that would create it.
func (u *User) Words() []string {
	words := append([]string{u.Name}, u.Flags()...)
	for _, known := range u.Hashes {
		words = append(words, "#"+known)
	}
	words = append(words, u.Selectors[0].rules()...)
	for _, selector := range u.Selectors[1:] {
		rules := selector.rules()
		rules[0] = "(" + rules[0]
		rules[len(rules)-1] += ")"
		words = append(words, rules...)
	}
	return words
}

func (u *User) clone() *User {
	clone := *u
	clone.Hashes, clone.Selectors = slices.Clone(u.Hashes), slices.Clone(u.Selectors)
	clone.Selectors[0] = u.Selectors[0].clone()
	return &clone
}

func (s *Store) apply(u *User, rule string) error {
	switch lower := strings.ToLower(rule); {
	case rule == "":
	case lower == "on" || lower == "off":
		u.Enabled = lower == "on"
	case lower == "sanitize-payload" || lower == "skip-sanitize-payload":
		u.sanitize = lower
	case lower == "nopass" || lower == "resetpass":
		u.NoPass, u.Hashes = lower == "nopass", nil
	case lower == "clearselectors":
		u.Selectors = u.Selectors[:1]
	case lower == "reset":
		*u = *s.newUser(u.Name)
		u.sanitize = "sanitize-payload"
	case isPasswordRule(rule):
		return u.applyPassword(rule[0], rule[1:])
	case rule[0] == '(':
		return s.addSelector(u, strings.Fields(rule[1:len(rule)-1]))
	default:
		return u.Selectors[0].apply(rule, s.catalog)
	}
	return nil
}

func (s *Store) addSelector(u *User, rules []string) error {
	selector := s.newSelector()
	for _, rule := range rules {
		if err := selector.apply(rule, s.catalog); err != nil {
			return err
		}
	}
	u.Selectors = append(u.Selectors, selector)
	return nil
}

func isPasswordRule(rule string) bool { return rule != "" && strings.ContainsAny(rule[:1], "><#!") }

func (u *User) applyPassword(operator byte, value string) error {
	if operator == '>' || operator == '<' {
		value = hash(value)
	} else if len(value) != 2*sha256.Size || strings.Trim(value, "0123456789abcdef") != "" {
		return errBadHash
	}
	i := slices.Index(u.Hashes, value)
	switch adding := operator == '>' || operator == '#'; {
	case adding && i < 0:
		u.NoPass, u.Hashes = false, append(u.Hashes, value)
	case !adding && i < 0:
		return errNoSuchPassword
	case !adding:
		u.Hashes = slices.Delete(u.Hashes, i, i+1)
	}
	return nil
}

func hash(password string) string {
	sum := sha256.Sum256([]byte(password))
	return hex.EncodeToString(sum[:])
}
