//go:build !linux

package links

import "github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"

// deliveryOf cannot tell on this system, so a lost host passes for a busy node.
func deliveryOf(int) core.Delivery { return core.Delivery{} }
