//go:build kubernetes

package kubernetes

import (
	"bufio"
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// ledger is what one writer was told. It pushes rising numbers onto a list of its own.
type ledger struct {
	library, key string

	mu           sync.Mutex
	acknowledged []string
	errors       []string
	lastAt       time.Time
	longestPause time.Duration
}

func (l *ledger) note(number, failure string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if failure != "" {
		l.errors = append(l.errors, time.Now().Format("15:04:05.000 ")+failure)
		return
	}
	if !l.lastAt.IsZero() {
		l.longestPause = max(l.longestPause, time.Since(l.lastAt))
	}
	l.acknowledged, l.lastAt = append(l.acknowledged, number), time.Now()
}

// traffic is three writers of go-redis and one of redis-py, which use the Service with their defaults.
type traffic struct {
	*release
	ledgers []*ledger
	stop    func()
}

func (r *release) startTraffic() *traffic {
	ctx, cancel := context.WithCancel(r.t.Context())
	var writers sync.WaitGroup
	tr := &traffic{release: r, stop: func() { cancel(); writers.Wait() }}
	r.t.Cleanup(tr.stop)
	ip := r.ip(r.name)
	// kube-proxy may be a moment behind the pods' readiness.
	eventually(r.t, func() error { return r.client(ip + ":6379").Ping(ctx).Err() })
	for range 3 {
		l, client := tr.newLedger("go-redis"), r.client(ip+":6379")
		writers.Go(func() { pushWithGo(ctx, client, l) })
	}
	l := tr.newLedger("redis-py")
	python := exec.Command(tools+"/python/bin/python", "testdata/writer.py", ip, r.password, r.caFile, l.key)
	python.Stderr = os.Stderr
	input, err := python.StdinPipe()
	must(r.t, err)
	lines, err := python.StdoutPipe()
	must(r.t, err)
	must(r.t, python.Start())
	context.AfterFunc(ctx, func() { _ = input.Close() })
	writers.Go(func() {
		for scanner := bufio.NewScanner(lines); scanner.Scan(); {
			number, failure, _ := strings.Cut(scanner.Text(), " ")
			l.note(number, failure)
		}
		_ = python.Wait()
	})
	tr.awaitProgress()
	return tr
}

func (tr *traffic) newLedger(library string) *ledger {
	l := &ledger{library: library, key: tr.name + ":" + rand.Text()}
	tr.ledgers = append(tr.ledgers, l)
	return l
}

// pushWithGo reads each write back, which a replica may answer.
func pushWithGo(ctx context.Context, client *redis.Client, l *ledger) {
	for number := 1; ctx.Err() == nil; number++ {
		length, err := client.RPush(context.WithoutCancel(ctx), l.key, number).Result()
		if err != nil {
			l.note("", err.Error())
		} else {
			l.note(strconv.Itoa(number), "")
			if seen, err := client.LLen(context.WithoutCancel(ctx), l.key).Result(); err != nil || seen < length {
				l.note("", fmt.Sprintf("LLEN = %d, %v, after a push made it %d", seen, err, length))
			}
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func (tr *traffic) awaitProgress() {
	tr.t.Helper()
	since := time.Now()
	for _, l := range tr.ledgers {
		eventually(tr.t, func() error {
			l.mu.Lock()
			defer l.mu.Unlock()
			if l.lastAt.Before(since) {
				return fmt.Errorf("%s gets no write through: %q", l.library, l.errors[max(0, len(l.errors)-3):])
			}
			return nil
		})
	}
}

// outcome is the writers' ledgers compared with the data.
type outcome struct {
	writes, lost, doubled int
	errors                []string
	longestPause          time.Duration
}

func (tr *traffic) finish(event string) (o outcome) {
	tr.t.Helper()
	tr.awaitProgress()
	tr.stop()
	client := tr.client(tr.ip(tr.name) + ":6379")
	for _, l := range tr.ledgers {
		stored, err := client.LRange(tr.t.Context(), l.key, 0, -1).Result()
		must(tr.t, err)
		copies := map[string]int{}
		for _, number := range stored {
			copies[number]++
		}
		for _, number := range l.acknowledged {
			if copies[number] == 0 {
				o.lost++
			}
		}
		o.writes, o.doubled = o.writes+len(l.acknowledged), o.doubled+len(stored)-len(copies)
		o.longestPause = max(o.longestPause, l.longestPause)
		for _, failure := range l.errors {
			o.errors = append(o.errors, l.library+" "+failure)
		}
	}
	tr.t.Logf("%s: %d writes, %d lost, %d doubled, %d errors, longest pause %v",
		event, o.writes, o.lost, o.doubled, len(o.errors), o.longestPause.Round(10*time.Millisecond))
	return o
}

// expectNoHarm is for planned events.
func (tr *traffic) expectNoHarm(event string) {
	tr.t.Helper()
	if o := tr.finish(event); o.lost > 0 || o.doubled > 0 || len(o.errors) > 0 {
		tr.t.Errorf("%s did harm: %q", event, o.errors[:min(len(o.errors), 10)])
	}
}

// expectShortPause is for crashes of the master. A write on the wire may be in doubt, and unless
// write_acks is set, each writer's last one may be lost.
func (tr *traffic) expectShortPause(event string, writeAcks bool) {
	tr.t.Helper()
	o, mayLose := tr.finish(event), len(tr.ledgers)
	if writeAcks {
		mayLose = 0
	}
	if o.lost > mayLose || o.doubled > 0 || len(o.errors) > len(tr.ledgers) || o.longestPause > 10*time.Second {
		tr.t.Errorf("%s did too much harm: %q", event, o.errors[:min(len(o.errors), 10)])
	}
}
