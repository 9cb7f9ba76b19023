// SPDX-License-Identifier: GPL-2.0
#include <sys/stat.h>

#include "names.h"

#define PLAIN_CHARS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-"
#define PLAIN_MAX 64

/* With a hash standing in for a name that a file could not have. The caller frees it. */
char *plain_name(const char *name)
{
	size_t plain = strspn(name, PLAIN_CHARS);
	uint64_t hash = 14695981039346656037ULL;
	const char *c;

	if (!name[plain] && plain <= PLAIN_MAX)
		return compose("%s", name);
	for (c = name; *c; c++)
		hash = (hash ^ (unsigned char)*c) * 1099511628211ULL;
	return compose("%.*s+%016" PRIx64, (int)(plain < PLAIN_MAX ? plain : PLAIN_MAX), name,
		       hash);
}

/* That of its network namespace. */
uintmax_t node_number(void)
{
	struct stat net = {};

	stat("/proc/self/ns/net", &net);
	return net.st_ino;
}

void run_dir_make(void)
{
	if (!mkdir(RUN_DIR, 0755))
		chmod(RUN_DIR, 0755);
}

/* In RUN_DIR; a @node of 0 is the whole machine. The caller frees it. */
char *run_path(uintmax_t node, const char *name, const char *suffix)
{
	char *plain = plain_name(name), *path;

	path = compose(RUN_DIR "/%ju.%s%s", node, plain, suffix);
	free(plain);
	return path;
}
