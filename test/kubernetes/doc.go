// Package kubernetes tests the Helm chart. Its rendering is tested always. With the build tag `kubernetes`,
// it is also installed in a one-node cluster that lives in namespaces of its own.
package kubernetes
