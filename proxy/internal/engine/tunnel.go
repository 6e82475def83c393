package engine

import (
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
)

// A replication stream is not replies, and not even RESP. Where the configuration allows one, the
// client and its link are joined byte for byte, and end together.

func startsReplication(spec *command.Spec) bool {
	return spec.Name == "sync" || spec.Name == "psync" || spec.Name == "replconf"
}

func (p *privateLink) openTunnel(r *pipeline.Request) {
	p.client.session.OpenTunnel()
	p.link.Tunnel()
	p.forwardInTunnel(r)
}

func (p *privateLink) forwardInTunnel(r *pipeline.Request) {
	if p.link != nil {
		p.link.Write(r.Raw())
	}
	p.client.complete(r, nil)
}
