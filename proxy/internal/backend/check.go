package backend

import (
	"bytes"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/buffer"
)

// droppedFrame stands in for a reply that was not kept because its client had gone.
var droppedFrame = resp.Value(resp.RESP2.AppendNull(nil))

// checker keeps a span's replies back until its fence shows that they pair off with its calls.
type checker struct {
	link *Link
	// fences counts those that await their reply. While there are none, replies go straight through.
	fences int
	// frames are the replies so far, one for each of the oldest calls. The first owned of them are
	// copies. The others point into the link's input, and last only until the end of this read.
	frames []resp.Value
	owned  int
	// dropped is true if one of them is a droppedFrame.
	dropped bool
	// searched is true if nothing has been read since the link was last searched for a lost fence.
	searched bool
	// recovery is set while the link is out of step.
	recovery *recovery
}

// next returns the call that the next frame should answer.
func (k *checker) next() *call { return k.link.calls.at(len(k.frames)) }

// take reports false if the frame stands where the fence's reply should, and is not that.
func (k *checker) take(frame resp.Value) bool {
	if k.next().fence.kind != noFence {
		return k.passFence(frame)
	}
	k.frames = append(k.frames, frame)
	return true
}

func (k *checker) passFence(frame resp.Value) bool {
	if !k.next().fence.answeredBy(frame) {
		return false
	}
	k.release()
	k.link.reader.answer(frame)
	return true
}

// release hands the waiting replies to their callers.
func (k *checker) release() {
	frames, owned := k.frames, k.owned
	k.frames, k.owned, k.dropped = nil, 0, false
	for _, frame := range frames {
		k.link.reader.answer(frame)
	}
	k.frames, k.owned = frames, owned
	k.discard()
}

func (k *checker) discard() {
	for _, frame := range k.frames[:k.owned] {
		k.link.pool.loop.Buffers.Give(frame)
	}
	clear(k.frames)
	k.frames, k.owned, k.dropped = k.frames[:0], 0, false
}

// keep copies the waiting replies out of the input, which is about to be reused.
func (k *checker) keep() {
	for ; k.owned < len(k.frames); k.owned++ {
		k.frames[k.owned] = k.link.pool.loop.Buffers.Append(nil, k.frames[k.owned])
	}
}

// dropUnwanted frees the large replies that wait for clients who have gone.
func (k *checker) dropUnwanted() {
	for i, frame := range k.frames[:k.owned] {
		if len(frame) >= buffer.DirectWrite && k.link.calls.at(i).unwanted() {
			k.link.pool.loop.Buffers.Give(frame)
			k.frames[i], k.dropped = droppedFrame, true
		}
	}
}

// mayBecomeFence reports whether an unfinished frame could be the start of a fence's reply, which is
// short and has at most two lines.
func mayBecomeFence(unfinished []byte) bool {
	return len(unfinished) < fenceReplySize && bytes.Count(unfinished, []byte{'\n'}) < 2
}

func (k *checker) oldestNonce() [nonceSize]byte {
	return k.link.calls.at(k.link.calls.firstFence()).fence.text()
}

// fenceAmongFrames reports whether the oldest fence's reply has been taken for another call's. The
// link would then wait for frames that will never come.
func (k *checker) fenceAmongFrames() bool {
	if k.fences == 0 || k.searched || k.recovery != nil {
		return false
	}
	k.searched = true
	nonce := k.oldestNonce()
	return slices.ContainsFunc(k.frames, func(frame resp.Value) bool { return bytes.Contains(frame, nonce[:]) })
}

// unfinishedFrame is how far a frame that is still arriving has been searched for a fence's reply. A
// forged header can claim any length, and would swallow all that follows.
type unfinishedFrame struct {
	searched int
	// tail is the last bytes that were dropped from the frame, in case a reply straddles the cut.
	tail []byte
}

// fenceReplySize is room for the longest reply to a fence.
const fenceReplySize = 128

// swallows reports whether the frame, of which input is what has been kept, has the nonce in it.
func (u *unfinishedFrame) swallows(nonce, input []byte) bool {
	from := min(max(u.searched-nonceSize, 0), len(input))
	u.searched = len(input)
	if u.tail != nil && bytes.Contains(slices.Concat(u.tail, input[:min(nonceSize, len(input))]), nonce) {
		return true
	}
	return bytes.Contains(input[from:], nonce)
}

func (u *unfinishedFrame) drop(dropped []byte) {
	u.tail = append(u.tail, dropped[max(len(dropped)-fenceReplySize, 0):]...)
	u.tail = slices.Clone(u.tail[max(len(u.tail)-fenceReplySize, 0):])
	u.searched = 0
}

// releaseIfAlone is for a link that the node has closed before it answered the fence. The replies
// are safe to hand over if no other client had anything on the link.
func (k *checker) releaseIfAlone() {
	if len(k.frames) > 0 && k.link.calls.soleCaller(k.link.calls.len()) != nil {
		k.release()
	}
}
