package eventloop

import "sync"

// news lets a connection ask for a call on the loop when the poller cannot know that it needs one.
type news struct {
	serve  func()
	listed bool // guarded by newsList.mu
}

// newsList holds each connection at most once.
type newsList struct {
	mu      sync.Mutex
	ready   []*news
	serving []*news
}

// announce is safe for concurrent use.
func (l *Loop) announce(n *news) {
	list := &l.news
	list.mu.Lock()
	if !n.listed {
		n.listed = true
		list.ready = append(list.ready, n)
	}
	list.mu.Unlock()
	l.Wake()
}

func (list *newsList) dispatch() {
	list.mu.Lock()
	list.ready, list.serving = list.serving[:0], list.ready
	for _, n := range list.serving {
		n.listed = false
	}
	list.mu.Unlock()
	for _, n := range list.serving {
		n.serve()
	}
	clear(list.serving)
}
