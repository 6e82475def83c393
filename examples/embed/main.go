// Command embed runs the proxy inside an application, as an observer of existing Sentinels.
//
//	go run ./examples/embed 127.0.0.1:26379 mymaster
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"os"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/proxy"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: embed SENTINEL-ADDRESS MASTER-NAME")
	}
	if err := run(os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func run(sentinelAddr, name string) error {
	master := config.DefaultMaster(name, "")
	master.Sentinels, master.Listen = []string{sentinelAddr}, []string{"127.0.0.1:0"}
	cfg := config.Default()
	cfg.Masters = []config.Master{master}
	// An application comes and goes, so it must not vote. It then needs no port and no file.
	cfg.Sentinel.Role, cfg.Sentinel.Listen, cfg.Sentinel.StateFile = config.Observer, nil, ""

	watcher, err := sentinel.New(cfg, slog.Default())
	if err != nil {
		return err
	}
	var watching, serving errgroup.Group
	watchCtx, stopWatching := context.WithCancel(context.Background())
	defer stopWatching()
	watching.Go(func() error { return watcher.Run(watchCtx) })

	front, err := proxy.New(cfg, watcher, slog.Default())
	if err != nil {
		return err
	}
	serveCtx, stopServing := context.WithCancel(context.Background())
	serving.Go(func() error { return front.Run(serveCtx) })

	err = application(front.Stats().Masters[0].Listen[0])

	// The proxy drains first, while it still learns where the master is.
	stopServing()
	err = errors.Join(err, serving.Wait())
	stopWatching()
	return errors.Join(err, watching.Wait())
}

// application knows nothing of Sentinels or replicas.
func application(addr string) error {
	client := redis.NewClient(&redis.Options{Addr: addr})
	defer client.Close()
	visits, err := client.Incr(context.Background(), "example:visits").Result()
	if err == nil {
		fmt.Println("visits:", visits)
	}
	return err
}
