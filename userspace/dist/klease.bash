# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Completion for klease(8). Commands and options come from its own help.

_klease_words() {
	local current=$1 previous=$2 command=${COMP_WORDS[1]}

	if [ "$COMP_CWORD" = 1 ]; then
		klease --help | sed -n 's/^  \([a-z]*\) .*/\1/p'
	elif [[ $previous =~ ^--(to|node)$ ]]; then
		klease status | sed -n 's/^peer: *\([^ ]*\).*/\1/p'
	elif [ "$previous" = --on-loss ]; then
		printf '%s\n' none kill reboot panic watchdog
	elif [[ $current == -* ]]; then
		klease help "$command" | grep -o -- '--[a-z][a-z-]*'
	elif [ "$command" = fence ] && [ "$COMP_CWORD" = 2 ]; then
		printf '%s\n' disk ip mark list rearm remove
	elif [ "$command" = standby ]; then
		printf '%s\n' on off
	elif [ "$COMP_CWORD" = 2 ] && [[ $command =~ ^(serve|services|history|stop|start|pause|resume|reload|promote)$ ]]; then
		klease services | sed -n '2,/^$/s/^\([A-Za-z0-9._-]\+\)  .*/\1/p'
	elif [ "$COMP_CWORD" = 2 ] && [[ $command =~ ^(run|acquire|release|handover|revoke|check|watch)$ ]]; then
		# Other nodes choose these names, so only the harmless ones are offered.
		klease list | sed -n 's/^\([A-Za-z0-9._/@-]*\): .*/\1/p'
	fi
}

_klease() {
	local word

	COMPREPLY=()
	while read -r word; do
		[[ $word != "$2"* ]] || COMPREPLY+=("$word")
	done < <(_klease_words "$2" "$3" 2>/dev/null | sort -u)
}

complete -o default -F _klease klease
