//go:build clients

package clients_test

import (
	"context"
	"errors"
	"net"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

// startGoRedis does in this process what a service does in its own.
func startGoRedis(tr *trial) writer {
	clients := make([]*redis.Client, tr.clients)
	for i := range clients {
		// Each client of Sentinels would pick a proxy for itself, which would look like a change of master.
		if i > 0 && len(tr.route.sentinels) > 0 {
			clients[i] = clients[0]
		} else {
			clients[i] = tr.connectGoRedis()
		}
	}
	ctx := tr.running
	forms := []func(*redis.Client, int) error{
		func(c *redis.Client, id int) error { return c.RPush(ctx, listKey, id).Err() },
		func(c *redis.Client, id int) error { return c.Eval(ctx, pushScript, []string{listKey}, id).Err() },
		func(c *redis.Client, id int) error {
			_, err := c.TxPipelined(ctx, func(p redis.Pipeliner) error { return p.RPush(ctx, listKey, id).Err() })
			return err
		},
	}
	if tr.consumers > 0 {
		tr.consumeWithGoRedis()
		forms = append(forms, func(c *redis.Client, id int) error { return c.RPush(ctx, queueKey, id).Err() })
	}
	if tr.subscribes {
		tr.subscribeWithGoRedis()
		forms = append(forms, func(c *redis.Client, id int) error { return c.Publish(ctx, newsChannel, id).Err() })
	}
	return func(client, id int) error { return forms[id%len(forms)](clients[client], id) }
}

func (tr *trial) connectGoRedis() (client *redis.Client) {
	dial := func(ctx context.Context, network, addr string) (net.Conn, error) {
		tr.ledger.dialled(addr)
		return new(net.Dialer).DialContext(ctx, network, addr)
	}
	if r := tr.route; len(r.sentinels) > 0 {
		client = redis.NewFailoverClient(&redis.FailoverOptions{MasterName: rig.MasterName, SentinelAddrs: r.sentinels, ReplicaOnly: r.wantsReplica, Dialer: dial})
	} else {
		client = redis.NewClient(&redis.Options{Addr: r.addr, Dialer: dial})
	}
	context.AfterFunc(tr.running, func() { _ = client.Close() })
	within(tr.t, "connect", func(ctx context.Context) error {
		// Pipelines and transactions have a pool of their own.
		_, err := client.Pipelined(ctx, func(p redis.Pipeliner) error { return p.Ping(ctx).Err() })
		return errors.Join(err, client.Ping(ctx).Err())
	})
	return client
}

func (tr *trial) consumeWithGoRedis() {
	for range tr.consumers {
		consumer := tr.connectGoRedis()
		tr.keepReceiving(func() (string, error) {
			item, err := consumer.BLPop(tr.running, 0, queueKey).Result()
			if err != nil {
				return "", err
			}
			return item[1], nil
		})
	}
}

func (tr *trial) subscribeWithGoRedis() {
	news := tr.connectGoRedis().Subscribe(tr.running, newsChannel)
	context.AfterFunc(tr.running, func() { _ = news.Close() })
	tr.keepReceiving(func() (string, error) {
		message, err := news.ReceiveMessage(tr.running)
		if err != nil {
			return "", err
		}
		return message.Payload, nil
	})
}

func (tr *trial) keepReceiving(receive func() (number string, err error)) {
	tr.services.Go(func() {
		for {
			number, err := receive()
			id, parseErr := strconv.Atoi(number)
			switch {
			case tr.running.Err() != nil:
				return
			case err != nil:
				tr.ledger.sawError(err.Error())
				time.Sleep(calmInterval)
			case parseErr != nil || id < 0 || id >= tr.ledger.size():
				tr.t.Errorf("go-redis received %q", number)
			default:
				tr.ledger.ran(id)
			}
		}
	})
}
