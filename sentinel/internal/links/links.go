// Package links owns the connections that the core asks for, and their goroutines. It calls package
// wire to encode and decode, and calls the core only in Tell, on the driver's goroutine.
//
// They are not a client library's, because the core needs what a library hides: the moment at which
// a connection closes, why a dial failed, the local address, and pipelining that never blocks.
package links

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strconv"
	"sync"
	"syscall"

	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// News is one thing that has happened on a link.
type News struct {
	link     core.LinkID
	localIP  string
	reply    *core.Reply
	message  *core.Message
	delivery *core.Delivery
	// refusal is an error in answer to the link's greeting.
	refusal string
	ended   bool
	failure core.Failure
}

// Set holds the links of one core. Its methods are for the driver's goroutine.
type Set struct {
	ctx    context.Context
	news   chan<- News
	tls    *tlsconf.Client
	dialer net.Dialer

	links     map[core.LinkID]*link
	unflushed []*link
	running   sync.WaitGroup
}

// NewSet returns a set that reports on news until ctx ends. sourceIP may be empty.
func NewSet(ctx context.Context, news chan<- News, secure *tlsconf.Client, sourceIP string) *Set {
	s := &Set{ctx: ctx, news: news, tls: secure, links: map[core.LinkID]*link{}}
	// PING finds a dead connection long before TCP would.
	s.dialer.KeepAlive = -1
	if ip := net.ParseIP(sourceIP); ip != nil {
		s.dialer.LocalAddr = &net.TCPAddr{IP: ip}
	}
	return s
}

// Tell gives news to the core.
func (s *Set) Tell(c *core.Core, news *News) {
	switch {
	case news.reply != nil:
		c.Replied(news.link, news.reply)
	case news.message != nil:
		c.Heard(news.link, news.message)
	case news.delivery != nil:
		c.Inspected(news.link, *news.delivery)
	case news.refusal != "":
		c.GreetingRefused(news.link, news.refusal)
	case news.ended:
		s.close(news.link)
		c.LinkDown(news.link, news.failure)
	default:
		c.LinkUp(news.link, news.localIP)
	}
}

// Perform carries out the core's actions, with one write for each link. It never blocks.
func (s *Set) Perform(actions []core.Action) {
	for i := range actions {
		switch action := &actions[i]; {
		case action.Dial != nil:
			s.open(action.Link, action.Dial)
		case action.Inspect:
			s.inspect(action.Link)
		case action.Request.Op == core.OpClose:
			s.close(action.Link)
		default:
			if l := s.links[action.Link]; l != nil && l.queue(&action.Request) {
				s.unflushed = append(s.unflushed, l)
			}
		}
	}
	for _, l := range s.unflushed {
		if !l.flushNow() {
			s.running.Go(l.flush)
		}
	}
	clear(s.unflushed)
	s.unflushed = s.unflushed[:0]
}

// Close ends every link and waits for their goroutines. The set's context must have ended.
func (s *Set) Close() {
	for id := range s.links {
		s.close(id)
	}
	s.running.Wait()
}

func (s *Set) close(id core.LinkID) {
	if l := s.links[id]; l != nil {
		delete(s.links, id)
		l.cancel()
	}
}

func (s *Set) inspect(id core.LinkID) {
	if l := s.links[id]; l != nil {
		s.running.Go(func() { s.report(News{link: id, delivery: new(l.delivery())}) })
	}
}

func (s *Set) open(id core.LinkID, dial *core.Dial) {
	ctx, cancel := context.WithCancel(s.ctx)
	l := newLink(id, dial, cancel)
	s.links[id] = l
	s.running.Go(func() {
		conn, err := s.connect(ctx, dial)
		if err != nil {
			s.report(News{link: id, ended: true, failure: classify(err)})
			return
		}
		if dial.Knock {
			conn.Close()
			s.report(News{link: id})
			return
		}
		// Reading needs a far smaller stack than dialling has grown this one to.
		s.running.Go(func() { s.serve(ctx, l, conn) })
	})
}

func (s *Set) connect(ctx context.Context, dial *core.Dial) (net.Conn, error) {
	conn, err := s.dialer.DialContext(ctx, "tcp", net.JoinHostPort(dial.IP, strconv.Itoa(dial.Addr.Port)))
	if tcp, ok := conn.(*net.TCPConn); ok && !dial.Peer {
		// The kernel would go on retransmitting after Close, and an order that arrived when a
		// partition healed could make the next master copy an old one.
		_ = tcp.SetLinger(0)
	}
	settings := s.tls.Config(dial.Addr.String())
	if err != nil || settings == nil || dial.Knock {
		return conn, err
	}
	secure := tls.Client(conn, settings)
	if err := secure.HandshakeContext(ctx); err != nil {
		conn.Close()
		return nil, err
	}
	return secure, nil
}

func (s *Set) serve(ctx context.Context, l *link, conn net.Conn) {
	// Closing the TLS layer would wait to write its farewell.
	socket := socketOf(conn)
	defer socket.Close()
	defer context.AfterFunc(ctx, func() { socket.Close() })()
	l.attach(conn)
	localIP, _, _ := net.SplitHostPort(conn.LocalAddr().String())
	s.report(News{link: l.id, localIP: localIP})
	l.read(s.report)
	s.report(News{link: l.id, ended: true})
}

// socketOf returns the connection beneath any TLS.
func socketOf(conn net.Conn) net.Conn {
	if secure, ok := conn.(*tls.Conn); ok {
		return secure.NetConn()
	}
	return conn
}

func (s *Set) report(news News) {
	select {
	case s.news <- news:
	case <-s.ctx.Done():
	}
}

func classify(err error) core.Failure {
	if errors.Is(err, syscall.ECONNREFUSED) {
		return core.Refused
	}
	for _, shortage := range []error{syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM} {
		if errors.Is(err, shortage) {
			return core.Exhausted
		}
	}
	for _, hangUp := range []error{io.EOF, syscall.ECONNRESET, syscall.EPIPE} {
		if errors.Is(err, hangUp) {
			return core.HungUp
		}
	}
	return core.Lost
}
