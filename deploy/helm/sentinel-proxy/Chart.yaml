apiVersion: v2
name: sentinel-proxy
description: Highly available Redis or Valkey behind one Service
type: application
version: 0.1.0
kubeVersion: ">=1.27.0-0"
keywords: [redis, valkey, sentinel, proxy]
