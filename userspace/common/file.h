/* SPDX-License-Identifier: LGPL-2.1-or-later */
/* Small files. An int is 0 or a negative errno. The library uses these, hence the licence. */
#ifndef COMMON_FILE_H
#define COMMON_FILE_H

#include <stddef.h>

int kl_read_file(const char *path, size_t limit, char **text, size_t *len);

/* When one of these returns 0, its change survives a power cut. */
int kl_sync_parent(const char *path);
int kl_make_directory(const char *path);
int kl_replace_file(int fd, const char *temporary, const char *path);
int kl_write_file(const char *path, const char *text);
int kl_remove_file(const char *path);

#endif /* COMMON_FILE_H */
