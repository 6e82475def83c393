// Package backend owns the links: the connections from the proxy to the nodes. It dials them within
// the budget of max_links, logs them in, keeps them alive, and matches each reply to the request
// that it answers. It knows nothing of clients, and tells them what happened through [Caller] and
// [Owner].
//
// There are three kinds of link:
//
//   - A shared link serves all the clients of one [Group]: those with one login, database and protocol.
//   - A private link is lent to one [Owner], for state that must live in a connection to the master.
//   - A login link is logged in as nobody, and asks a node about clients that it has not yet accepted.
//
// Fences keep one client's replies from reaching another; see fence.go.
//
// Everything here belongs to one event loop, except the [Budget].
package backend
