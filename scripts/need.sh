#!/bin/sh
# Gets the named programs if they are missing: scripts/need.sh redis-server promtool
#
# On Debian and Ubuntu the packages are unpacked under .tools/, which needs no root and starts no
# service. Elsewhere the system's package manager installs them.
set -eu

tools=$(cd "$(dirname "$0")/.." && pwd)/.tools
root=$tools/root
PATH=$PATH:$tools/bin:/usr/sbin
export PYTHONPATH="$root/usr/lib/python3/dist-packages${PYTHONPATH:+:$PYTHONPATH}"

present() {
	case $1 in
	redis-py) /usr/bin/python3 -c 'import redis' 2>/dev/null || python3 -c 'import redis' 2>/dev/null ;;
	# Some packages of Valkey install only its own names, which the tests and the demo accept.
	redis-*) command -v "$1" || command -v "valkey-${1#redis-}" ;;
	celery) [ -x "$tools/python/bin/celery" ] ;;
	kubernetes) [ -x "$tools/kubernetes/bin/kubelet" ] ;;
	phpredis) php -r 'exit(extension_loaded("redis") ? 0 : 1);' 2>/dev/null ;;
	chromium) command -v chromium || command -v chromium-browser || command -v google-chrome ||
		[ -d "/Applications/Google Chrome.app" ] ;;
	*) command -v "$1" ;;
	esac >/dev/null
}

as_root() {
	if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# private_apt keeps its own package lists, so it works for any user.
private_apt() {
	apt-get -qq -o Dir::State::Lists="$tools/apt/lists" -o Dir::Cache="$tools/apt/cache" \
		-o Debug::NoLocking=1 -o APT::Sandbox::User="$(id -un)" "$@"
}

# unpack puts packages, and the dependencies that the system lacks, under $root.
unpack() {
	mkdir -p "$tools/apt/lists/partial" "$tools/apt/cache/archives/partial" "$root"
	private_apt update 2>"$tools/apt/update.log" || cat "$tools/apt/update.log" >&2
	private_apt install --download-only --reinstall --no-install-recommends -y "$@" >/dev/null || return
	for deb in "$tools"/apt/cache/archives/*.deb; do
		dpkg-deb --extract "$deb" "$root" || return
		rm "$deb"
	done
}

# expose puts an unpacked program on the PATH, with the libraries that were unpacked beside it.
expose() {
	mkdir -p "$tools/bin"
	for program; do
		wrapper=$tools/bin/$(basename "$program")
		cat >"$wrapper" <<-WRAPPER
			#!/bin/sh
			root=\${0%/*}/../root
			for dir in "\$root"/usr/lib/*-linux-* "\$root"/usr/lib/*-linux-*/pulseaudio "\$root"/lib/*-linux-*; do
				export LD_LIBRARY_PATH="\$dir\${LD_LIBRARY_PATH:+:\$LD_LIBRARY_PATH}"
			done
			exec "\$root/$program" "\$@"
		WRAPPER
		chmod +x "$wrapper"
	done
}

get_from_apt() {
	case $1 in
	redis-py) unpack python3-redis ;;
	redis-*)
		unpack redis-server redis-sentinel redis-tools || return
		expose usr/bin/redis-server usr/bin/redis-sentinel usr/bin/redis-cli usr/bin/redis-benchmark
		;;
	promtool)
		if [ -n "$(apt-cache show promtool 2>/dev/null)" ]; then unpack promtool; else unpack prometheus; fi || return
		expose usr/bin/promtool
		;;
	chromium)
		if [ "$(id -u)" = 0 ]; then
			apt-get -qq update
			DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends -y chromium >/dev/null
		else
			unpack chromium || return
			expose usr/lib/chromium/chromium
		fi
		;;
	haproxy | nutcracker) unpack "$1" && expose "usr/sbin/$1" ;;
	micromamba) unpack "$1" && expose "usr/bin/$1" ;;
	ip) as_root apt-get install -y iproute2 ;;
	nft) as_root apt-get install -y nftables ;;
	nsenter) as_root apt-get install -y util-linux ;;
	phpredis) as_root apt-get install -y --no-install-recommends php-cli php-redis ;;
	sidekiq) as_root apt-get install -y ruby-sidekiq ;;
	*) as_root apt-get install -y "$1" ;;
	esac
}

package_of() {
	case $1 in
	redis-py) echo "$2" ;;
	redis-*) echo redis ;;
	promtool) echo prometheus ;;
	*) echo "$1" ;;
	esac
}

# get_celery makes a Python of its own, because the redis-py of a distribution can be years old, and
# its timeouts and retries have changed since.
get_celery() {
	"$0" micromamba || return
	rm -rf "$tools/python"
	micromamba create --quiet --yes --root-prefix "$tools/mamba" --prefix "$tools/python" \
		--override-channels --channel conda-forge python=3.13 celery=5.6 redis-py=7.4 >&2
}

# get_helm uses conda-forge, because Debian has no package.
get_helm() {
	"$0" micromamba || return
	rm -rf "$tools/helm"
	micromamba create --quiet --yes --root-prefix "$tools/mamba" --prefix "$tools/helm" \
		--override-channels --channel conda-forge kubernetes-helm >&2 || return
	mkdir -p "$tools/bin"
	ln -sf ../helm/bin/helm "$tools/bin/helm"
}

# get_kubernetes unpacks a control plane, a kubelet and a container runtime. Nothing is installed or started.
get_kubernetes() {
	"$0" micromamba || return
	rm -rf "$tools/kubernetes"
	unpack containerd runc containernetworking-plugins busybox-static || return
	micromamba create --quiet --yes --root-prefix "$tools/mamba" --prefix "$tools/kubernetes" \
		--override-channels --channel conda-forge etcd kubernetes-server=1.34 kubernetes-node=1.34 kubernetes-client=1.34 >&2
}

get() {
	if [ "$1" = celery ] || [ "$1" = kubernetes ]; then
		"get_$1"
	elif [ "$1" = helm ] && command -v apt-get >/dev/null; then
		get_helm
	elif command -v apt-get >/dev/null; then
		get_from_apt "$1"
	elif [ "$1" = sidekiq ]; then
		gem install --user-install --bindir "$tools/bin" sidekiq
	elif command -v brew >/dev/null; then
		case $1 in
		redis-py) python3 -m pip install --target "$root/usr/lib/python3/dist-packages" redis ;;
		npm) brew install node ;;
		chromium) brew install --cask google-chrome ;;
		*) brew install "$(package_of "$1")" ;;
		esac
	elif command -v dnf >/dev/null; then
		as_root dnf install -y "$(package_of "$1" python3-redis)"
	elif command -v apk >/dev/null; then
		as_root apk add "$(package_of "$1" py3-redis)"
	fi
}

for name; do
	present "$name" && continue
	echo "Getting $name" >&2
	if ! get "$name" || ! present "$name"; then
		echo "Could not get $name. Install it, put it on the PATH and try again." >&2
		exit 1
	fi
done
