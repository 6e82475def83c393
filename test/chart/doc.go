// Package chart tests what the Helm chart renders and refuses. Package kubernetes installs it.
package chart
