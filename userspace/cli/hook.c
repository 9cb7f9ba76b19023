// SPDX-License-Identifier: GPL-2.0
/* watch --exec. Names and values come from other nodes, so they go only in the environment. */
#include <ctype.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cli.h"

#define PREFIX "KLEASE_"

/* The JSON key "token" in the object "hint" becomes KLEASE_HINT_TOKEN. */
static void export(const char *prefix, json_t *object)
{
	const char *key;
	json_t *value;

	json_object_foreach(object, key, value) {
		char name[64], number[24], *c;

		snprintf(name, sizeof(name), "%s%s%s", prefix, key,
			 json_is_object(value) ? "_" : "");
		for (c = name; *c; c++)
			*c = toupper((unsigned char)*c);
		snprintf(number, sizeof(number), "%lld",
			 json_integer_value(value) + json_is_true(value));
		if (json_is_object(value))
			export(name, value);
		else
			setenv(name, json_string_value(value) ?: number, 1);
	}
}

/* An inherited KLEASE_TOKEN would pass for that of an event which has none. */
static void clear_ours(void)
{
	char **entry = environ;

	while (*entry) {
		if (strncmp(*entry, PREFIX, strlen(PREFIX)) || !strchr(*entry, '='))
			entry++;
		else if (!unsetenv(strndupa(*entry, strcspn(*entry, "="))))
			entry = environ;
		else
			return;
	}
}

void hook_run(const char *command, json_t *event)
{
	struct child child = {};
	int status;
	pid_t pid;

	fflush(stdout);
	pid = child_fork(&child);
	if (!pid) {
		child_contain(KILL_LEFTOVERS);
		clear_ours();
		export(PREFIX, event);
		child_exec(ARGV("/bin/sh", "-c", command));
	}
	child_forget(&child);
	if (pid < 0 || TEMP_FAILURE_RETRY(waitpid(pid, &status, 0)) < 0)
		say("cannot run the command: %m");
	else if (status)
		say("the command failed on the event '%s'",
		    json_string_value(json_object_get(event, "event")));
}
