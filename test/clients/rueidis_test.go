package clients_test

import (
	"context"
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
)

func TestRueidisWithCaching(t *testing.T) {
	t.Parallel()
	surviveMasterKill(t, "hget", func(addr string) application {
		connect := func() rueidis.Client {
			client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{addr}})
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(client.Close)
			return client
		}
		return &cachingRueidis{writer: connect(), reader: connect(), script: rueidis.NewLuaScript(incrementScript)}
	})
}

// cachingRueidis has two clients, so that only Redis can tell the reader of a change.
type cachingRueidis struct {
	writer, reader rueidis.Client
	script         *rueidis.Lua
}

func (r *cachingRueidis) work(ctx context.Context, n int) error {
	w, want := r.writer, strconv.Itoa(n)
	results := w.DoMulti(ctx, w.B().Incr().Key("cached").Build(), w.B().Hincrby().Key("hash").Field("field").Increment(1).Build())
	for _, result := range append(results, r.script.Exec(ctx, w, []string{"scripted"}, nil)) {
		count, err := result.AsInt64()
		if err := expect("counter", strconv.FormatInt(count, 10), err, want); err != nil {
			return err
		}
	}
	return r.awaitCached(ctx, want)
}

// awaitCached waits until the reader's cache holds the value. The one of the round before is there
// for an hour, unless it is invalidated.
func (r *cachingRueidis) awaitCached(ctx context.Context, want string) error {
	var failure error
	err := localredis.Poll(ctx, func() error {
		result := r.reader.DoCache(ctx, r.reader.B().Get().Key("cached").Cache(), time.Hour)
		var got string
		got, failure = result.ToString()
		if failure != nil {
			return nil //nolint:nilerr // This ends the wait, and failure is reported.
		}
		if !result.IsCacheHit() {
			return errors.New("the value is not cached")
		}
		return expect("the cache", got, nil, want)
	})
	return errors.Join(err, failure)
}

func (r *cachingRueidis) read(ctx context.Context) error {
	return r.reader.Do(ctx, r.reader.B().Hget().Key("hash").Field("field").Build()).Error()
}
