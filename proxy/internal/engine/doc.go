// Package engine is the data path. It owns the event loops and their clients, and decides where each
// command goes and when. It composes buffer, pipeline, session and backend, which own the bytes, the
// requests, the connection state and the links, and it reads its routes from upstream.
//
// A worker is one loop. It has a service for each master, which owns that master's clients. A client
// is made of parts that each own one step of a command's life:
//
//	intake        reads and frames commands, and queues them
//	login         finds out whether and as whom the client is accepted
//	dispatcher    chooses a link for each request, and sends it
//	hold          bounds the wait while there is no master
//	writeTracker  keeps reads of written keys off replicas that lack the write
//	receiver      takes replies and lost links from the backend
//	replayer      finds out what became of lost writes
//	subscribing   keeps a PUBLISH behind the subscriptions that arrived before it
//	privateLink   keeps the client's state on a link of its own
//
// Handlers for input only note what happened. All sending and writing is done at the end of the
// loop's turn, in client.advance.
package engine
