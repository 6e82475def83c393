package bench

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/throughput"
)

func throughputCommand(version string) *cobra.Command {
	var (
		shared sharedFlags
		peers  []string
		b      = throughput.Benchmark{Version: version}
	)
	cmd := &cobra.Command{
		Use:   "throughput",
		Short: "Compare this proxy's speed with Redis alone and with other proxies",
		Long: `Throughput starts a master and its replicas on loopback and loads them with redis-benchmark: directly, through this
proxy, and through haproxy and nutcracker where they are installed. The contenders take turns over
several rounds. It needs redis-server and redis-benchmark, and an otherwise idle machine.`,
		Example: `  sentinel-proxy bench throughput --rows plain,pipelined
  sentinel-proxy bench throughput --redis-port 7000 --peer mine=127.0.0.1:7001`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			for _, text := range peers {
				peer, err := throughput.ParsePeer(text)
				if err != nil {
					return fmt.Errorf("--peer: %w", err)
				}
				b.Peers = append(b.Peers, peer)
			}
			b.Contenders = shared.contenders
			b.Own, b.Outside, err = shared.programs()
			if err != nil {
				return err
			}
			report, err := b.Run(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr())
			if report == nil || len(report.Rows) == 0 {
				return err
			}
			return errors.Join(err, save(cmd, shared.out, "throughput.json", writeJSON, report))
		},
	}
	shared.register(cmd, throughput.ContenderNames(), "{listen} and {redis}")
	listFlag(cmd, &b.Rows, "rows", nil, throughput.RowNames(), "what to measure (default all)")
	flags := cmd.Flags()
	flags.IntVar(&b.Rounds, "rounds", 3, "measurements of each contender in each row")
	flags.IntVar(&b.Requests, "requests", throughput.UsualRequests, "commands of each kind in the row plain; the other rows scale with it")
	flags.StringArrayVar(&peers, "peer", nil, "a running proxy as `name=host:port`, which forwards to --redis-port; may be repeated")
	flags.IntVar(&b.Replicas, "replicas", 2, "replicas of Redis, in the rows that do not fix their number")
	flags.IntVar(&b.RedisPort, "redis-port", 0, "free loopback `port` on which to start Redis (default any)")
	return cmd
}
