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
