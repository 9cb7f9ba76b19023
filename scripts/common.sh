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

# Into the current directory, with a merged /usr as a running system has it.
unpack() {
	local deb

	say "fetching $*"
	apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$@" ||
		die "cannot fetch that; run apt-get update and apt-get upgrade, and retry"
	mkdir -p usr/{bin,lib,sbin}
	ln -s usr/{bin,lib,sbin} .
	for deb in ./*.deb; do
		dpkg --fsys-tarfile "$deb" | tar -x --keep-directory-symlink
		rm "$deb"
	done
}

distribution() {
	# shellcheck source=/dev/null
	(. /etc/os-release && echo "$ID-${VERSION_ID-}")
}

installed() {
	dpkg-query -W -f '${db:Status-Status} ${Package}\n' | sed -n 's/^installed //p'
}

# Prints those of the packages that apt knows. Another release may not need the others.
available() {
	local names package

	names=$(apt-cache pkgnames)
	for package; do
		grep -Fx -- "$package" <<<"$names" || say "found no package $package; going on without it"
	done
}

# Usage: headers_package stock|newest|rt <PACKAGE_NAMES
# Prints the package that follows the headers of that kernel. Debian 12 has a newer series
# beside its default one, with the series in the name. Ubuntu calls its flavour "generic".
headers_package() {
	local flavour='(amd64|generic)' names

	names=$(cat)
	[ "$1" != rt ] || flavour=rt-amd64
	{
		sed -nE "/^linux-headers-$flavour$/p" <<<"$names"
		[ "$1" = stock ] || sed -nE "/^linux-headers-[0-9]+\.[0-9]+-$flavour$/p" <<<"$names" |
			sort -V
	} | tail -n 1
}

# Usage: release_of stock|newest|rt
# As `uname -r` would print it, from the headers that are installed.
release_of() {
	local package

	package=$(installed | headers_package "$1")
	[ -n "$package" ] || die "no headers of the $1 kernel are installed; run scripts/install-deps"
	dpkg-query -W -f '${Depends}' "$package" | sed -n 's/.*linux-headers-\([^ ,]*\).*/\1/p'
}
