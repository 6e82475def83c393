// Package kubernetes installs the Helm chart in a one-node cluster that lives in namespaces of its own,
// and puts it through restarts, crashes and rotations. It needs root, and the build tag `kubernetes`.
package kubernetes
