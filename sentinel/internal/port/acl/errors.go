package acl

// RuleError says what is wrong with a rule, in Redis's words.
type RuleError string

func (e RuleError) Error() string { return string(e) }

const (
	errSyntax         RuleError = "Syntax error"
	errUnknownCommand RuleError = "Unknown command or category name in ACL"
	errSubcommandArg  RuleError = "Allowing first-arg of a subcommand is not supported"
	errNoSuchPassword RuleError = "The password you are trying to remove from the user does not exist"
	errBadHash        RuleError = "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters"
	errBadName        RuleError = "Usernames can't contain spaces or null characters"
	errDatabaseRange  RuleError = "The provided database ID is out of range"
	errDeleteDefault  RuleError = "The 'default' user cannot be removed"
	errAfterAllKeys   RuleError = "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. " +
		"Try 'resetkeys' to start with an empty list of patterns"
	errAfterAllChannels RuleError = "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any effect. " +
		"Try 'resetchannels' to start with an empty list of channels"
)
