package links

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// deliveryOf returns the zero value if the kernel does not tell, as under some sandboxes.
func deliveryOf(fd int) core.Delivery {
	// The send queue also holds bytes that could not even be sent, for want of a route.
	queued, err := unix.IoctlGetInt(fd, unix.SIOCOUTQ)
	if err != nil || queued == 0 {
		return core.Delivery{}
	}
	info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return core.Delivery{}
	}
	return core.Delivery{Outstanding: true, LastAckAge: time.Duration(info.Last_ack_recv) * time.Millisecond}
}
