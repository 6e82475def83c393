package load

import (
	"context"
	"fmt"
	"slices"

	"github.com/redis/go-redis/v9"
)

// pageBytes keeps each LRANGE short, since the server may be in use.
const pageBytes = 256 << 10

// Verdict compares what clients were told with what Redis holds in the end.
type Verdict struct {
	Acknowledged int
	// Lost writes were acknowledged and are missing.
	Lost int
	// Doubled writes are there more than once.
	Doubled int
	// Phantom writes are there although their error said that they were not executed.
	Phantom int
	// Stale reads missed a write that was acknowledged before they were sent, and was not lost.
	Stale int
}

// places says where in its list a write is first and last found.
type places struct{ first, last int }

// Audit reads the lists from master and judges every command. The load must have stopped.
func (l *Load) Audit(ctx context.Context, master *redis.Client) (*Verdict, error) {
	var (
		verdict Verdict
		writer  *stream
		list    map[int64]places
		err     error
	)
	// Each client's writer comes before its readers.
	for _, s := range l.streams {
		switch s.Role {
		case Write:
			list, err = l.fetch(ctx, master, s.key)
			if err != nil {
				return nil, fmt.Errorf("read %s back: %w", s.key, err)
			}
			writer = s
			verdict.judgeWrites(s.Ops, list)
		case Read:
			for i := range s.Ops {
				verdict.judgeRead(&s.Ops[i], s.Ops[i].number != 0)
			}
		case ReadBack:
			verdict.judgeReadsBack(s.Ops, writer.Ops, list)
		}
	}
	return &verdict, nil
}

func (l *Load) fetch(ctx context.Context, master *redis.Client, key string) (map[int64]places, error) {
	list := map[int64]places{}
	page := min(max(1, pageBytes/l.valueSize), 4096)
	for from := 0; from < maxCommands; from += page {
		values, err := master.LRange(ctx, key, int64(from), int64(from+page-1)).Result()
		if err != nil {
			return nil, err
		}
		for i, value := range values {
			number := numberOf(value)
			at, seen := list[number]
			at.last = from + i
			if !seen {
				at.first = at.last
			}
			list[number] = at
		}
		if len(values) < page {
			break
		}
	}
	return list, nil
}

func (v *Verdict) judgeWrites(writes []Op, list map[int64]places) {
	for i := range writes {
		op := &writes[i]
		at, present := list[op.number]
		op.kept, op.Lost = op.Err == "" && present, op.Err == "" && !present
		if op.Err == "" {
			v.Acknowledged++
		}
		if op.Lost {
			v.Lost++
		}
		if at.first != at.last {
			v.Doubled++
		}
		if present && slices.Contains(unexecuted, op.Err) {
			v.Phantom++
		}
	}
}

func (v *Verdict) judgeReadsBack(reads, writes []Op, list map[int64]places) {
	var owed int64 // the latest write that the read must see
	for i := range reads {
		read := &reads[i]
		for ; len(writes) > 0 && writes[0].Done < read.Sent; writes = writes[1:] {
			if writes[0].kept {
				owed = writes[0].number
			}
		}
		// A write that timed out can land after its successor, and is then rightly the last.
		at, present := list[read.number]
		v.judgeRead(read, read.number < owed && (!present || at.last < list[owed].first))
	}
}

func (v *Verdict) judgeRead(read *Op, behind bool) {
	read.Stale = behind && read.Err == ""
	if read.Stale {
		v.Stale++
	}
}
