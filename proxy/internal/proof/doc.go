// Package proof decides whether a write whose reply was lost is in a master's data. It has no socket
// and no clock, and calls no other package of the proxy.
//
// A replica holds a prefix of what its master executed, and that stream carries published messages.
// So ahead of each batch of writes a link publishes a beacon: the next number on its trail. The proxy
// listens for beacons on every replica. If the stream that a new master inherited lacks a beacon, it
// lacks the batch behind that beacon too.
//
// A second proof needs no beacon. A write is absent if the inherited stream ends at or before an
// offset that the proxy had read before it sent the write.
package proof
