//go:build kubernetes

package kubernetes

import (
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/dns/dnsmessage"
)

// nameLife is how long CoreDNS's usual configuration caches an answer.
const nameLife = 30 * time.Second

// serveNames stands in for CoreDNS. It knows the Services that have a cluster IP.
func serveNames(t *testing.T) {
	conn, err := net.ListenPacket("udp", machineIP+":53")
	must(t, err)
	type answer struct {
		ip netip.Addr
		at time.Time
	}
	cache, packet := map[string]answer{}, make([]byte, 1500)
	go func() {
		for {
			size, from, err := conn.ReadFrom(packet)
			var m dnsmessage.Message
			if err != nil || m.Unpack(packet[:size]) != nil || len(m.Questions) != 1 {
				continue
			}
			question := m.Questions[0]
			name := question.Name.String()
			m.Response, m.Authoritative, m.Additionals = true, true, nil
			if time.Since(cache[name].at) > nameLife {
				ip, err := serviceIP(name)
				if err != nil {
					continue
				}
				cache[name] = answer{ip, time.Now()}
			}
			if ip := cache[name].ip; !ip.IsValid() {
				m.RCode = dnsmessage.RCodeNameError
			} else if question.Type == dnsmessage.TypeA {
				header := dnsmessage.ResourceHeader{Name: question.Name, Class: dnsmessage.ClassINET}
				m.Answers = []dnsmessage.Resource{{Header: header, Body: &dnsmessage.AResource{A: ip.As4()}}}
			}
			if reply, err := m.Pack(); err == nil {
				_, _ = conn.WriteTo(reply, from)
			}
		}
	}()
}

// serviceIP returns the zero address if there is no such Service.
func serviceIP(name string) (netip.Addr, error) {
	short, inCluster := strings.CutSuffix(name, ".svc.cluster.local.")
	labels := strings.Split(short, ".")
	if !inCluster || len(labels) != 2 {
		return netip.Addr{}, nil
	}
	var service struct{ Spec struct{ ClusterIP string } }
	if err := api(http.MethodGet, "/api/v1/namespaces/"+labels[1]+"/services/"+labels[0], nil, &service); err != nil && !isNotFound(err) {
		return netip.Addr{}, err
	}
	ip, _ := netip.ParseAddr(service.Spec.ClusterIP)
	return ip, nil
}

func isNotFound(err error) bool { return err != nil && strings.Contains(err.Error(), "404 Not Found") }
