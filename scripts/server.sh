#!/bin/sh
# Gets one release of Redis or Valkey from conda-forge into .tools/servers/NAME, unless it is there:
# scripts/server.sh valkey-9.1
set -eu

name=${1:-}
case $name in
*[!a-z0-9.-]*) package= ;;
redis-[0-9]* | valkey-[0-9]*) package=${name%%-*}-server=${name#*-} ;;
*) package= ;;
esac
if [ -z "$package" ]; then
	echo "\"$name\" is not the name of a server, such as redis-8.8 or valkey-9.1." >&2
	exit 1
fi

cd "$(dirname "$0")/.."
tools=$PWD/.tools
dir=$tools/servers/$name
PATH=$PATH:$tools/bin
[ -x "$dir/bin/redis-server" ] && exit

scripts/need.sh micromamba || {
	echo "$name comes from conda-forge, which needs micromamba. To test without it," >&2
	echo "put that server first on the PATH and run \`make test\`." >&2
	exit 1
}
echo "Getting $name" >&2
rm -rf "$dir"
log=$(micromamba create --yes --root-prefix "$tools/mamba" --prefix "$dir/env" \
	--override-channels --channel conda-forge "$package" 2>&1) || {
	printf '%s\nCould not get %s from conda-forge.\n' "$log" "$package" >&2
	exit 1
}

# Only the server's own programs go on the PATH, under Redis's names. The link to redis-server
# comes last, because it marks the installation as whole.
mkdir "$dir/bin"
for program in cli benchmark sentinel server; do
	ln -s "../env/bin/${name%%-*}-$program" "$dir/bin/redis-$program"
done
