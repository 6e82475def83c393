package acl

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Store holds the users. It is not safe for concurrent use.
type Store struct {
	catalog Catalog
	// allChannels is what a new user or selector starts with.
	allChannels bool
	users       map[string]*User
}

// NewStore returns a store with only the default user, who may do everything without a password.
func NewStore(catalog Catalog, allChannelsByDefault bool) *Store {
	everything := Selector{allCommands: true, keys: []keyPattern{allKeys}, channels: []string{"*"}}
	return &Store{
		catalog:     catalog,
		allChannels: allChannelsByDefault,
		users: map[string]*User{
			DefaultUser: {Name: DefaultUser, Enabled: true, NoPass: true, Selectors: []Selector{everything}},
		},
	}
}

func (s *Store) newSelector() Selector {
	if s.allChannels {
		return Selector{channels: []string{"*"}}
	}
	return Selector{}
}

func (s *Store) newUser(name string) *User {
	return &User{Name: name, Selectors: []Selector{s.newSelector()}}
}

// User returns the user of that name, or nil.
func (s *Store) User(name string) *User { return s.users[name] }

// Users returns all users, ordered by name.
func (s *Store) Users() []*User {
	return slices.SortedFunc(maps.Values(s.users), func(a, b *User) int { return strings.Compare(a.Name, b.Name) })
}

// Set creates a user or adds rules to one. If any rule is wrong, nothing changes.
func (s *Store) Set(name string, rules ...string) error {
	user := s.newUser(name)
	if old := s.users[name]; old != nil {
		user = old.clone()
	}
	rules, err := joinSelectors(rules)
	if err != nil {
		return err
	}
	if rule, err := s.install(user, rules); err != nil {
		if rule == "" {
			return err
		}
		return RuleError(fmt.Sprintf("Error in ACL SETUSER modifier '%s': %s", rule, err))
	}
	return nil
}

// Define replaces a user with one from a file. Its errors are logged, so they quote no rule that
// might be a password.
func (s *Store) Define(name string, rules ...string) error {
	rules, err := joinSelectors(rules)
	if err != nil {
		return fmt.Errorf("user %q: unmatched parenthesis", name)
	}
	if rule, err := s.install(s.newUser(name), rules); err != nil {
		return fmt.Errorf("user %q, rule %d: %w", name, slices.Index(rules, rule)+1, err)
	}
	return nil
}

func (s *Store) install(user *User, rules []string) (badRule string, err error) {
	if hasSpace(user.Name) {
		return "", errBadName
	}
	for _, rule := range rules {
		if err := s.apply(user, rule); err != nil {
			return rule, err
		}
	}
	s.users[user.Name] = user
	return "", nil
}

// joinSelectors makes one rule of each run of words in parentheses.
func joinSelectors(words []string) ([]string, error) {
	var rules []string
	for len(words) > 0 {
		length := 1
		if strings.HasPrefix(words[0], "(") {
			length += slices.IndexFunc(words, func(word string) bool { return strings.HasSuffix(word, ")") })
		}
		if length == 0 {
			return nil, RuleError(fmt.Sprintf("Unmatched parenthesis in acl selector starting at '%s'.", words[0]))
		}
		rules, words = append(rules, strings.Join(words[:length], " ")), words[length:]
	}
	return rules, nil
}

// Delete removes users, and returns how many of them existed.
func (s *Store) Delete(names ...string) (int, error) {
	if slices.Contains(names, DefaultUser) {
		return 0, errDeleteDefault
	}
	before := len(s.users)
	for _, name := range names {
		delete(s.users, name)
	}
	return before - len(s.users), nil
}

// DefineAll defines the users of an ACL file, which has no quoting. source names it in errors.
func (s *Store) DefineAll(source, text string) error {
	seen := make(map[string]bool)
	for i, line := range strings.Split(text, "\n") {
		words := strings.FieldsFunc(line, func(r rune) bool { return r == ' ' || r == '\t' || r == '\r' })
		switch {
		case len(words) == 0 || words[0][0] == '#':
			continue
		case len(words) < 2 || !strings.EqualFold(words[0], "user"):
			return fmt.Errorf("%s:%d: a line starts with `user` and a name", source, i+1)
		case seen[words[1]]:
			return fmt.Errorf("%s:%d: user %q is defined twice", source, i+1, words[1])
		}
		seen[words[1]] = true
		if err := s.Define(words[1], words[2:]...); err != nil {
			return fmt.Errorf("%s:%d: %w", source, i+1, err)
		}
	}
	return nil
}

// Lines returns the users as the lines of an ACL file.
func (s *Store) Lines() []string {
	var lines []string
	for _, user := range s.Users() {
		lines = append(lines, "user "+strings.Join(user.Words(), " "))
	}
	return lines
}
