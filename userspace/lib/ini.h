/* SPDX-License-Identifier: LGPL-2.1-or-later */
/*
 * The syntax of configuration files. The library does not export it. The command links a
 * copy of its own to read service files, whose failures klease_error() therefore lacks.
 */
#ifndef LIBKLEASE_INI_H
#define LIBKLEASE_INI_H

#include <stddef.h>

#include "common/macros.h"

/* error.c */
const char *kl_last_error(void);

/* file.c */
int kl_read_text(const char *path, size_t limit, char **text);

/* ini.c */
struct kl_ini {
	const char *path;
	char *rest; /* of the text from kl_read_text(), which is cut up in place */
	int line;
	const char *section; /* in lower case; NULL before the first */
	const char *key;
	char *value;
};

enum kl_ini_item {
	KL_INI_END,
	KL_INI_SECTION,
	KL_INI_ENTRY,
};

int kl_ini_next(struct kl_ini *ini);
int kl_ini_check_utf8(const struct kl_ini *ini, const char *text);
int kl_ini_plain_value(struct kl_ini *ini);
__printf(2, 3) int kl_ini_fail(const struct kl_ini *ini, const char *format, ...);
const char *kl_ini_quote(const char *value);

#endif /* LIBKLEASE_INI_H */
