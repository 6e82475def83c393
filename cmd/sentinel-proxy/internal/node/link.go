package node

import (
	"context"
	"errors"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// link is a connection that is opened when it is needed. It belongs to one goroutine.
type link struct {
	addr   string
	dialer func() remote.Dialer
	client *remote.Client
}

func (l *link) do(ctx context.Context, args ...string) (resp.Value, error) {
	if l.client == nil {
		dialing, cancel := context.WithTimeout(ctx, askTimeout)
		defer cancel()
		client, err := l.dialer().Dial(dialing, l.addr)
		if err != nil {
			return nil, err
		}
		l.client = client
	}
	reply, err := l.client.DoUntil(time.Now().Add(askTimeout), args...)
	if _, refused := errors.AsType[remote.ReplyError](err); err != nil && !refused {
		l.close()
	}
	return reply, err
}

func (l *link) info(ctx context.Context) (redisconn.Info, error) {
	reply, err := l.do(ctx, "INFO")
	return redisconn.Info(reply.Text()), err
}

func (l *link) close() {
	if l.client != nil {
		l.client.Close()
		l.client = nil
	}
}
