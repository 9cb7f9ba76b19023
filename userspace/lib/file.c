// SPDX-License-Identifier: LGPL-2.1-or-later
/* Reading and writing small files, and text as editors save it. */
#include <fcntl.h>
#include <limits.h>
#include <unistd.h>

#include "internal.h"

/* The caller frees *@text, which gets a NUL after its *@len bytes. */
int kl_read_file(const char *path, size_t limit, char **text, size_t *len)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
	ssize_t got = 1;
	int err = 0;

	if (fd < 0)
		return kl_fail_errno(path);
	*text = calloc(limit + 2, 1);
	for (*len = 0; *text && got > 0 && *len <= limit; *len += got > 0 ? got : 0)
		got = TEMP_FAILURE_RETRY(read(fd, *text + *len, limit + 1 - *len));

	if (!*text || got < 0)
		err = kl_fail_errno(path);
	else if (*len > limit)
		err = kl_fail(EFBIG, "%s: larger than the limit of %zu bytes", path, limit);
	close(fd);
	if (err)
		free(*text);
	return err;
}

/* Whole or not at all, and durably. @dir_fd is the directory of @path. */
int kl_write_file(int dir_fd, const char *path, const char *text, size_t len)
{
	char temporary[PATH_MAX + 8];
	int fd, err = 0;

	snprintf(temporary, sizeof(temporary), "%s.new", path);
	fd = open(temporary, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0644);
	if (fd < 0)
		return kl_fail_errno(temporary);
	/* What a short write means; it sets no errno itself. */
	errno = ENOSPC;
	if (write(fd, text, len) != (ssize_t)len || fsync(fd) || rename(temporary, path) ||
	    fsync(dir_fd)) {
		err = kl_fail(errno, "cannot write %s: %m", path);
		unlink(temporary);
	}
	close(fd);
	return err;
}

/* Ends the next line, be it with LF, CRLF or CR, and returns it; NULL after the last. */
char *kl_next_line(char **rest)
{
	char *line = *rest, *end = line + strcspn(line, "\r\n");

	if (!*line)
		return NULL;
	*rest = end + (end[0] == '\r' && end[1] == '\n' ? 2 : !!*end);
	*end = '\0';
	return line;
}

/* Also of the no-break spaces that come with text pasted from a web page. */
char *kl_trim(char *text)
{
	char *end;

	for (end = text; (end = strstr(end, "\xc2\xa0"));) {
		memmove(end, end + 1, strlen(end));
		*end = ' ';
	}
	text += strspn(text, " \t");
	for (end = text + strlen(text); end > text && strchr(" \t", end[-1]); end--)
		end[-1] = '\0';
	return text;
}

char *kl_lower(char *text)
{
	char *c;

	for (c = text; *c; c++)
		if (*c >= 'A' && *c <= 'Z')
			*c += 'a' - 'A';
	return text;
}

/* As kl_read_file(), without a UTF-8 byte-order mark, and refusing what is not text. */
int kl_read_text(const char *path, size_t limit, char **text)
{
	const char *problem = NULL, *c;
	int err, line = 1;
	size_t len;

	err = kl_read_file(path, limit, text, &len);
	if (err)
		return err;

	if (!strncmp(*text, "\xff\xfe", 2) || !strncmp(*text, "\xfe\xff", 2)) {
		problem = "the file is UTF-16 or UTF-32";
	} else if (strlen(*text) != len) {
		problem = "a NUL byte: the file is binary, UTF-16 or UTF-32";
		for (c = *text; *c; c++)
			line += *c == '\n';
	}
	if (problem) {
		free(*text);
		return kl_fail(EILSEQ, "%s:%d: %s; save it as UTF-8", path, line, problem);
	}

	while (!strncmp(*text, "\xef\xbb\xbf", 3))
		memmove(*text, *text + 3, strlen(*text) - 2);
	return 0;
}
