// Package core decides who is master. It owns all that a Sentinel knows and has promised. It does no
// I/O, reads no clock and starts no goroutine, so the same code runs under the real driver and under
// the simulator. Of other packages it uses only plain data: config, sentinelconf and topology.
//
// A group is one monitored name. Its nodes are Redis processes, one of which is the elected master,
// and its peers are the other voters. A history is a replication ID: offsets compare only within one.
//
// A driver repeats this turn, on one goroutine:
//
//  1. Advance, with the present time.
//  2. Any number of inputs: LinkUp, LinkDown, GreetingRefused, Replied, Heard, Inspected,
//     Resolved, or an operator's call.
//  3. Step.
//  4. While Unsaved: write State to the disk, report the result to Saved, Advance and Step.
//  5. Drain, and carry out the Output. Only now may the answers to the calls of step 2 be sent.
//  6. Wait for an input, or until NextWake.
//
// Nothing leaves the process between a change of state and its save. That is what makes a vote
// binding.
package core
