// Package rawsocket reads and writes non-blocking sockets by their descriptors.
//
// On Linux the calls bypass the scheduler, which a call that cannot block does not need. Telling it
// would wake its monitor thread, which then costs a sixth of an idle Sentinel's time.
package rawsocket
