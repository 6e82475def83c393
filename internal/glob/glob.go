// Package glob matches text against Redis's patterns: *, ?, [set], [^set], [a-z] and \ to escape.
package glob

// Match reports whether the whole text fits the pattern, byte by byte. Any pattern is valid, and
// the cost is at most the product of the two lengths.
func Match(pattern, text string) bool {
	// Only the latest star is ever retried: an earlier one could match nothing more.
	var afterStar, retryText string
	starred := false
	for {
		if pattern != "" && pattern[0] == '*' {
			pattern = pattern[1:]
			starred, afterStar, retryText = true, pattern, text
			continue
		}
		if text == "" {
			return pattern == ""
		}
		if rest, ok := matchByte(pattern, text[0]); ok {
			pattern, text = rest, text[1:]
			continue
		}
		if !starred {
			return false
		}
		retryText = retryText[1:]
		pattern, text = afterStar, retryText
	}
}

// matchByte matches c against the pattern's first element, and returns the other elements.
func matchByte(pattern string, c byte) (rest string, ok bool) {
	switch {
	case pattern == "":
		return "", false
	case pattern[0] == '?':
		return pattern[1:], true
	case pattern[0] == '[':
		return matchSet(pattern[1:], c)
	case pattern[0] == '\\' && len(pattern) > 1:
		return pattern[2:], pattern[1] == c
	}
	return pattern[1:], pattern[0] == c
}

func matchSet(set string, c byte) (rest string, ok bool) {
	negated := set != "" && set[0] == '^'
	if negated {
		set = set[1:]
	}
	for set != "" && set[0] != ']' {
		low, high, width := set[0], set[0], 1
		if set[0] == '\\' && len(set) > 1 {
			low, high, width = set[1], set[1], 2
		} else if len(set) > 2 && set[1] == '-' {
			low, high, width = min(set[0], set[2]), max(set[0], set[2]), 3
		}
		ok = ok || low <= c && c <= high
		set = set[width:]
	}
	if set != "" {
		set = set[1:]
	}
	return set, ok != negated
}
