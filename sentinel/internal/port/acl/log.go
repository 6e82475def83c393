package acl

import (
	"slices"
	"time"
)

const (
	// Like denials count as one if they are this close in time and among the latest few.
	groupingWindow = time.Minute
	groupingDepth  = 10
	maxLoggedText  = 1024
)

// LogEntry is one or more like denials.
type LogEntry struct {
	Denial
	Username   string
	ClientInfo string
	Time       time.Time
	Count      int
}

// Log holds the latest denials. It is not safe for concurrent use.
type Log struct {
	MaxLen int
	// Entries starts with the newest.
	Entries []LogEntry
}

// Add records one denial.
func (l *Log) Add(entry LogEntry) {
	entry.Object, entry.Username, entry.ClientInfo = clip(entry.Object), clip(entry.Username), clip(entry.ClientInfo)
	entry.Count = 1
	like := slices.IndexFunc(l.Entries[:min(len(l.Entries), groupingDepth)], func(old LogEntry) bool {
		return old.Denial == entry.Denial && old.Username == entry.Username && entry.Time.Sub(old.Time) <= groupingWindow
	})
	if like >= 0 {
		entry.Count += l.Entries[like].Count
		l.Entries = slices.Delete(l.Entries, like, like+1)
	}
	l.Entries = slices.Insert(l.Entries, 0, entry)
	l.Entries = l.Entries[:min(len(l.Entries), l.MaxLen)]
}

func clip(text string) string { return string([]byte(text[:min(len(text), maxLoggedText)])) }
