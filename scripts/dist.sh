#!/bin/sh
# Builds the release archives in dist/: scripts/dist.sh VERSION
set -eu

version=$1
cd "$(dirname "$0")/.."
rm -rf dist
mkdir -p dist/completions

export CGO_ENABLED=0
go build -trimpath -o dist/native ./cmd/sentinel-proxy
dist/native completion bash >dist/completions/sentinel-proxy.bash
dist/native completion zsh >dist/completions/_sentinel-proxy
dist/native completion fish >dist/completions/sentinel-proxy.fish

for platform in linux/amd64 darwin/arm64 linux/arm64 darwin/amd64; do
	os=${platform%/*} arch=${platform#*/}
	name=sentinel-proxy_${version}_${os}_$arch
	mkdir "dist/$name"
	GOOS=$os GOARCH=$arch go build -trimpath -ldflags "-s -w -X main.version=$version" \
		-o "dist/$name/" ./cmd/sentinel-proxy
	cp -R README.md docs deploy dist/completions "dist/$name"
	if [ -f LICENSE ]; then cp LICENSE "dist/$name"; fi
	tar -C dist -czf "dist/$name.tar.gz" "$name"
	rm -r "dist/${name:?}"
	echo "dist/$name.tar.gz"
done

cd dist
rm -r native completions
if command -v sha256sum >/dev/null; then sha256sum ./*.tar.gz; else shasum -a 256 ./*.tar.gz; fi >SHA256SUMS
