// Package guarantees tests each promise of docs/guarantees.md on three real proxies. It asserts on
// the order of events and never on how long they take.
package guarantees
