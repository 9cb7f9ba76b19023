// SPDX-License-Identifier: GPL-2.0
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "names.h"

#define PLAIN_CHARS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-"
#define PLAIN_MAX 64
#define CONTROL_SUFFIX ".socket"

/* Makes @name safe as a file name, with a hash if necessary. The caller frees the result. */
char *plain_name(const char *name)
{
	size_t plain = strspn(name, PLAIN_CHARS);

	if (!name[plain] && plain <= PLAIN_MAX)
		return compose("%s", name);
	return compose("%.*s+%016" PRIx64, (int)(plain < PLAIN_MAX ? plain : PLAIN_MAX), name,
		       hash_bytes(HASH_START, name, strlen(name)));
}

/* Identifies this node by the inode of its network namespace. */
uintmax_t node_number(void)
{
	struct stat net = {};

	stat("/proc/self/ns/net", &net);
	return net.st_ino;
}

/* A path in the state directory. @node is the answer to klease_get_node(). */
char *node_file(const struct klease_msg *node, const char *suffix)
{
	return compose("%s/%s.%s", klease_msg_string(node, KLEASE_A_STATE_DIR) ?: KLEASE_STATE_DIR,
		       klease_msg_string(node, KLEASE_A_NODE), suffix);
}

/* Opens a file in RUN_DIR that only root can use. Returns -1 for an error. */
int run_open(const char *file)
{
	char *path = compose(RUN_DIR "/%s", file);
	int fd;

	if (!mkdir(RUN_DIR, 0755))
		chmod(RUN_DIR, 0755);
	fd = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
	free(path);
	return fd;
}

/*
 * Takes a lock that children do not inherit. A @node of 0 is the whole machine. Returns the
 * descriptor that keeps the lock, or a negative errno: -EBUSY if another process has the lock.
 */
int run_lock(uintmax_t node, const char *name)
{
	char *plain = plain_name(name), *file = compose("%ju.%s.lock", node, plain);
	int fd = run_open(file);

	free(file);
	free(plain);
	if (fd < 0)
		return -errno;
	if (!lockf(fd, F_TLOCK, 0))
		return fd;
	close(fd);
	return -EBUSY;
}

/* The control socket of a service of this node. The caller frees it. */
char *control_path(const char *service)
{
	char *path;
	size_t size;
	FILE *out = text_open(&path, &size);

	fprintf(out, RUN_DIR "/%ju.", node_number());
	for (; *service; service++)
		fprintf(out, strchr("/%", *service) ? "%%%02x" : "%c", *service);
	fputs(CONTROL_SUFFIX, out);
	fclose(out);
	return path;
}

/* The reverse of control_path(). Returns NULL if @file is not a control socket of this node. */
char *control_service(const char *file)
{
	char *name, *c;

	if (!has_suffix(file, CONTROL_SUFFIX) || strtoumax(file, &c, 10) != node_number())
		return NULL;
	name = compose("%.*s", (int)(strlen(c + 1) - strlen(CONTROL_SUFFIX)), c + 1);
	for (c = name; (c = strchr(c, '%')) && sscanf(c, "%%%2hhx", c) == 1 && c[2]; c++)
		memmove(c + 1, c + 3, strlen(c + 2));
	return name;
}
