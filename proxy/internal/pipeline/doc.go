// Package pipeline owns one client's requests: their order, their bytes, and every change of their
// state. It has no socket and no clock. The engine tells it what happened to a request, and asks it
// what to send or deliver next.
//
// Requests are sent in order, answered in any order, and delivered in order:
//
//	Queued ── Sent ──┬── Answered ── delivered
//	  │              ├── Withheld ── Answered, once replicas have the write
//	  └── Rewind ────┴── Refused or Lost
//
// When a request fails, the queue sends nothing more until all the others are back. [Decide] then
// says which of them may be sent again. The rule that no write runs twice lives there. The engine
// supplies the facts: whether a request left the proxy, and whether a refusal proves that it did not run.
package pipeline
