package proxy

import "net"

// Admit serves a connection as if a listener of the master called test had accepted it.
func (p *Proxy) Admit(conn net.Conn) {
	if entrance := p.masters["test"].entrance; entrance.Reserve() {
		entrance.Admit(conn)
	}
}
