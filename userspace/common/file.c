// SPDX-License-Identifier: LGPL-2.1-or-later
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/file.h"

/*
 * The caller frees *@text, which has room for @limit bytes and gets a NUL after its *@len bytes.
 * Anything but a regular file gives -EISDIR or -ESPIPE without being opened, because opening a
 * FIFO can hang and opening a device can have effects.
 */
int kl_read_file(const char *path, size_t limit, char **text, size_t *len)
{
	ssize_t got = 1;
	struct stat st;
	int fd, err;

	if (!stat(path, &st) && !S_ISREG(st.st_mode))
		return S_ISDIR(st.st_mode) ? -EISDIR : -ESPIPE;
	fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
	if (fd < 0)
		return -errno;
	*text = malloc(limit + 1);
	for (*len = 0; *text && got > 0 && *len <= limit; *len += got > 0 ? got : 0)
		got = TEMP_FAILURE_RETRY(read(fd, *text + *len, limit + 1 - *len));

	err = !*text || got < 0 ? -errno : *len > limit ? -EFBIG : 0;
	close(fd);
	if (err)
		free(*text);
	else
		(*text)[*len] = '\0';
	return err;
}

int kl_sync_parent(const char *path)
{
	int fd = open(dirname(strdupa(path)), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	int err = fd < 0 || fsync(fd) ? -errno : 0;

	if (fd >= 0)
		close(fd);
	return err;
}

/* As mkdir -p. */
int kl_make_directory(const char *path)
{
	int err;

	if (!access(path, F_OK))
		return 0;
	if (errno != ENOENT || !strcmp(path, "."))
		return -errno;
	err = kl_make_directory(dirname(strdupa(path)));
	if (err)
		return err;
	return mkdir(path, 0755) && errno != EEXIST ? -errno : kl_sync_parent(path);
}

/* Durably renames @temporary, which has been written through @fd, to @path. */
int kl_replace_file(int fd, const char *temporary, const char *path)
{
	return fsync(fd) || rename(temporary, path) ? -errno : kl_sync_parent(path);
}

/* A reader sees either the old file or all of the new one. */
int kl_write_file(const char *path, const char *text)
{
	char *temporary;
	int fd, err;

	if (asprintf(&temporary, "%s~", path) < 0)
		return -ENOMEM;
	fd = open(temporary, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0644);
	err = fd < 0 || dprintf(fd, "%s", text) < 0 ? -errno : kl_replace_file(fd, temporary, path);
	if (err)
		unlink(temporary);
	if (fd >= 0)
		close(fd);
	free(temporary);
	return err;
}

/* A file that does not exist is no error. */
int kl_remove_file(const char *path)
{
	return unlink(path) && errno != ENOENT ? -errno : kl_sync_parent(path);
}
