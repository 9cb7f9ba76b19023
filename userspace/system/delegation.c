// SPDX-License-Identifier: GPL-2.0
/*
 * Recognises commands that have a daemon do their work, such as 'docker run'. The kernel would kill
 * only the client. This file looks for the names of well-known clients, in the commands and in any
 * shell script that a command names by an absolute path.
 */
#include <fcntl.h>
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

#include "delegation.h"
#include "common/report.h"

#define SCRIPT_DEPTH 2
#define SCRIPT_MAX 262144
#define SPACES " \t\"'={}$\\"
#define SEPARATORS "\n;&|()`"

static const char *const clients[] = {
	"crictl",     "ctr",	 "docker", "docker-compose", "incus", "kubectl", "lxc",
	"machinectl", "nerdctl", "pct",	   "podman-remote",  "qm",    "virsh",	 "VBoxManage",
	"xl",	      NULL,
};

/* Ignored in scripts: many, such as apachectl, call these only when run outside systemd. */
static const char *const managers[] = { "supervisorctl", "systemctl", NULL };

/* These start something whatever their arguments are. */
static const char *const starters[] = { "systemd-run", "virt-install", NULL };

static const char *const verbs[] = {
	"apply",  "create", "deploy", "exec",	 "launch", "restart", "restore",
	"resume", "run",    "start",  "startvm", "up",	   NULL,
};

/* Returns NULL unless @path is a shell script. Never opens a device, which could have effects. */
static char *read_script(const char *path)
{
	const char *suffix = strrchr(path, '.') ?: "";
	char first[128] = "", *text = NULL;
	struct stat st;
	int fd;

	if (stat(path, &st) || !S_ISREG(st.st_mode) || !st.st_size || st.st_size > SCRIPT_MAX)
		return NULL;
	fd = open(path, O_RDONLY | O_CLOEXEC);
	if (fd < 0)
		return NULL;
	if (read(fd, first, sizeof(first) - 1) > 0)
		first[strcspn(first, "\n")] = '\0';
	if (!strcmp(suffix, ".sh") || (!strncmp(first, "#!", 2) && strstr(first, "sh"))) {
		text = allocate(st.st_size + 1);
		if (pread(fd, text, st.st_size, 0) < 0)
			*text = '\0';
	}
	close(fd);
	return text;
}

/* Blanks out comments and the ends of lines that are continued. */
static void flatten(char *text)
{
	char *c;

	for (c = text; *c; c++) {
		if (*c == '#' && (c == text || strchr(" \t\n", c[-1])))
			memset(c, ' ', strcspn(c, "\n"));
		else if (*c == '\\' && c[1] == '\n')
			c[1] = ' ';
	}
}

static bool scan_text(char *text, unsigned int depth, char *found, size_t size);

static bool scan_script(const char *path, unsigned int depth, char *found, size_t size)
{
	char *script = depth < SCRIPT_DEPTH && *path == '/' ? read_script(path) : NULL;
	bool delegates = script && scan_text(script, depth + 1, found, size);

	free(script);
	return delegates;
}

static bool scan_command(char *command, unsigned int depth, char *found, size_t size)
{
	const char *client = NULL, *name;
	bool podman = false;
	char *word;

	while ((word = strsep(&command, SPACES))) {
		name = podman && !strcmp(word, "--remote") ? "podman-remote" : basename(word);
		podman |= !strcmp(name, "podman");
		if (client && is_one_of(word, verbs))
			return snprintf(found, size, "%s %s", client, word);
		if (is_one_of(name, starters))
			return snprintf(found, size, "%s", name);
		if (is_one_of(name, clients) || (!depth && is_one_of(name, managers)))
			client = name;
		else if (scan_script(word, depth, found, size))
			return true;
	}
	return false;
}

static bool scan_text(char *text, unsigned int depth, char *found, size_t size)
{
	char *command;

	flatten(text);
	while ((command = strsep(&text, SEPARATORS)))
		if (scan_command(command, depth, found, size))
			return true;
	return false;
}

/* Returns a message, which lasts until the next call, or NULL if no such command is found. */
const char *delegation_find(const char *commands)
{
	char *copy = compose("%s", commands), found[64];
	bool delegates = scan_text(copy, 0, found, sizeof(found));
	static char cause[160];

	free(copy);
	if (!delegates)
		return NULL;
	snprintf(cause, sizeof(cause), "'%s' leaves the work to a daemon, which klease cannot kill",
		 found);
	return cause;
}
