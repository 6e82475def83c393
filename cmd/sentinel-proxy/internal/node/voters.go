package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// voters holds a link to each voter. It belongs to one goroutine.
type voters struct {
	name  string
	links []*link
}

func (a *access) voterLinks() *voters {
	v := &voters{name: a.name}
	for _, addr := range a.voters {
		v.links = append(v.links, &link{addr: addr, dialer: a.toVoters})
	}
	return v
}

func (v *voters) close() {
	for _, l := range v.links {
		l.close()
	}
}

// opinion is what one voter says.
type opinion struct {
	voter  *link
	master string
	epoch  int64
	// provisional is true if master is only where the voter has begun to look.
	provisional bool
	masterUp    bool
	failingOver bool
	replicas    map[string]replicaState
}

type replicaState uint8

const (
	replicaUnknown replicaState = iota
	replicaDown
	replicaUnlinked
	replicaLinked
)

// view is what the voters say together: the opinion with the latest epoch.
type view struct {
	opinion
	// agreeing holds every opinion that names the same master.
	agreeing []opinion
	majority int
}

// most reports whether a majority of all voters names the master and meets the condition.
func (v *view) most(condition func(opinion) bool) bool {
	count := 0
	for _, o := range v.agreeing {
		if condition(o) {
			count++
		}
	}
	return count >= v.majority
}

func (v *view) confirmed() bool {
	return v.most(func(o opinion) bool { return o.masterUp && !o.provisional })
}

// ask fails unless the answers are sure to include the latest election. A voter that has lost its state
// may have been part of that, so it counts only if no other is missing.
func (v *voters) ask(ctx context.Context) (*view, error) {
	opinions, errs := make([]opinion, len(v.links)), make([]error, len(v.links))
	var asking sync.WaitGroup
	for i, l := range v.links {
		asking.Go(func() {
			if opinions[i], errs[i] = v.askOne(ctx, l); errs[i] != nil {
				errs[i] = fmt.Errorf("%s: %w", l.addr, errs[i])
			}
		})
	}
	asking.Wait()
	opinions = slices.DeleteFunc(opinions, func(o opinion) bool { return o.voter == nil })
	informed := slices.DeleteFunc(slices.Clone(opinions), func(o opinion) bool { return o.provisional })
	result := &view{majority: len(v.links)/2 + 1}
	if len(informed) < result.majority && len(opinions) < len(v.links) {
		return nil, fmt.Errorf("too few voters answer: %w", cmp.Or(errs...))
	}
	if len(informed) > 0 {
		opinions = informed
	}
	result.opinion = slices.MaxFunc(opinions, func(a, b opinion) int { return cmp.Compare(a.epoch, b.epoch) })
	for _, o := range opinions {
		result.failingOver = result.failingOver || o.failingOver
		if o.master == result.master {
			result.agreeing = append(result.agreeing, o)
		} else if o.epoch == result.epoch {
			return nil, fmt.Errorf("the voters disagree between %s and %s", result.master, o.master)
		}
	}
	return result, nil
}

func (v *voters) askOne(ctx context.Context, l *link) (opinion, error) {
	master, err := l.do(ctx, "SENTINEL", "MASTER", v.name)
	if err != nil {
		return opinion{}, err
	}
	replicas, err := l.do(ctx, "SENTINEL", "REPLICAS", v.name)
	if err != nil {
		return opinion{}, err
	}
	epoch, valid := resp.ParseInt(master.Field("config-epoch").Text())
	if !valid {
		return opinion{}, errors.New("it does not answer as a Sentinel does")
	}
	o := opinion{
		voter: l, master: addressOf(master), epoch: epoch, provisional: master.Field("provisional") != nil,
		masterUp:    !hasFlag(master, "s_down", "disconnected") && string(master.Field("role-reported").Text()) == "master",
		failingOver: hasFlag(master, "failover_in_progress") && string(master.Field("failover-state").Text()) != "reconf_slaves",
		replicas:    map[string]replicaState{},
	}
	for _, replica := range replicas.Elements() {
		state := replicaUnlinked
		if hasFlag(replica, "s_down", "disconnected") {
			state = replicaDown
		} else if string(replica.Field("master-link-status").Text()) == "ok" {
			state = replicaLinked
		}
		o.replicas[addressOf(replica)] = state
	}
	return o, nil
}

func addressOf(instance resp.Value) string {
	return net.JoinHostPort(string(instance.Field("ip").Text()), string(instance.Field("port").Text()))
}

func hasFlag(instance resp.Value, flags ...string) bool {
	set := strings.Split(string(instance.Field("flags").Text()), ",")
	return slices.ContainsFunc(flags, func(flag string) bool { return slices.Contains(set, flag) })
}

// withAddr appends an address as the two words that commands take.
func withAddr(addr string, command ...string) []string {
	host, port, _ := net.SplitHostPort(addr)
	return append(command, host, port)
}
