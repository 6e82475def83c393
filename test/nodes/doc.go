// Package nodes tests `sentinel-proxy node` with real servers and voters, each on a loopback address of its own.
package nodes
