package proxy

import "net"

// Admit serves a connection as if the first listener had accepted it.
func (p *Proxy) Admit(conn net.Conn) {
	if entrance := p.masters[0].listeners[0].entrance; entrance.Reserve() {
		entrance.Admit(conn)
	}
}
