package clients_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

const incrementScript = "return redis.call('INCR', KEYS[1])"

func TestGoRedis(t *testing.T) {
	t.Parallel()
	surviveMasterKill(t, "hget", func(addr string) application {
		app := &goRedis{client: redis.NewClient(&redis.Options{Addr: addr})}
		t.Cleanup(func() { _ = app.client.Close() })
		app.news = app.client.Subscribe(t.Context(), "news")
		t.Cleanup(func() { _ = app.news.Close() })
		within(t, "set-up", func(ctx context.Context) (err error) {
			_, err = app.news.Receive(ctx)
			if err == nil {
				app.sha, err = app.client.ScriptLoad(ctx, incrementScript).Result()
			}
			return err
		})
		return app
	})
}

type goRedis struct {
	client *redis.Client
	news   *redis.PubSub
	sha    string
}

func (g *goRedis) work(ctx context.Context, n int) error {
	c, want := g.client, strconv.Itoa(n)
	results := map[string]*redis.Cmd{"command": c.Do(ctx, "INCR", "plain"), "script": c.EvalSha(ctx, g.sha, []string{"scripted"})}
	_, pipelineErr := c.Pipelined(ctx, func(p redis.Pipeliner) error {
		p.HIncrBy(ctx, "hash", "field", 1)
		results["pipeline"] = p.Do(ctx, "HGET", "hash", "field")
		return nil
	})
	watchErr := c.Watch(ctx, func(tx *redis.Tx) error {
		_, err := tx.TxPipelined(ctx, func(p redis.Pipeliner) error {
			results["transaction"] = p.Do(ctx, "INCR", "watched")
			return nil
		})
		return err
	}, "watched")
	pushErr, publishErr := c.RPush(ctx, "queue", n).Err(), c.Publish(ctx, "news", n).Err()
	popped, popErr := c.BLPop(ctx, time.Minute, "queue").Result()
	message, messageErr := g.news.ReceiveMessage(ctx)
	if err := errors.Join(pipelineErr, watchErr, pushErr, publishErr, popErr, messageErr); err != nil {
		return err
	}
	mismatches := []error{expect("blocking pop", popped[1], nil, want), expect("message", message.Payload, nil, want)}
	for what, r := range results {
		mismatches = append(mismatches, expect(what, fmt.Sprint(r.Val()), r.Err(), want))
	}
	return errors.Join(mismatches...)
}

func (g *goRedis) read(ctx context.Context) error { return g.client.HGet(ctx, "hash", "field").Err() }

func expect(what, got string, err error, want string) error {
	if err != nil {
		return fmt.Errorf("%s: %w", what, err)
	}
	if got != want {
		return fmt.Errorf("%s gave %q, want %q", what, got, want)
	}
	return nil
}
