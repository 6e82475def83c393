package reply

import (
	"math"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// NotificationsNeedRESP3 refuses maintenance notifications to a client that cannot take pushes.
var NotificationsNeedRESP3 = Error("ERR maintenance notifications need RESP3")

// FailingOver is the push that says that commands may have to wait, for up to the given time.
func FailingOver(sequence int64, longest time.Duration) resp.Value {
	push := resp.AppendBulk(resp.AppendHeader(nil, resp.Push, 3), "FAILING_OVER")
	return resp.AppendInt(resp.AppendInt(push, sequence), int64(math.Ceil(longest.Seconds())))
}

// FailedOver is the push that ends that wait.
func FailedOver(sequence int64) resp.Value {
	return resp.AppendInt(resp.AppendBulk(resp.AppendHeader(nil, resp.Push, 2), "FAILED_OVER"), sequence)
}

// Moving is the push that says that the connection will be closed after the given time. It names no
// other address.
func Moving(sequence int64, after time.Duration) resp.Value {
	push := resp.AppendBulk(resp.AppendHeader(nil, resp.Push, 4), "MOVING")
	return resp.RESP3.AppendNull(resp.AppendInt(resp.AppendInt(push, sequence), int64(math.Ceil(after.Seconds()))))
}
