# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Sourced by the other scripts.

top=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cache=${KLEASE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/klease}

say() {
	echo "${0##*/}: $*" >&2
}

die() {
	say "$@"
	exit 1
}

# Run "$2 $1" once, even with several callers, and print $1.
cached() {
	local dir=$1 fill=$2

	mkdir -p "$cache"
	(
		flock 9
		[ ! -e "$dir/.complete" ] || exit 0
		rm -rf "$dir"
		mkdir "$dir"
		"$fill" "$dir" >&2
		touch "$dir/.complete"
	) 9>"$dir.lock"
	echo "$dir"
}

unpack() {
	local deb

	say "fetching $*"
	apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$@" ||
		die "cannot fetch that; run apt-get update and apt-get upgrade, and retry"
	for deb in ./*.deb; do
		dpkg -x "$deb" .
		rm "$deb"
	done
}

stock_release() {
	dpkg-query -W -f '${Depends}' linux-headers-amd64 | sed -n 's/.*linux-headers-\([^ ,]*\).*/\1/p'
}
