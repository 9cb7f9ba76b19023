/* SPDX-License-Identifier: LGPL-2.1-or-later */
/*
 * The syntax of configuration files: [section] lines, and under them key = value. The library uses
 * this, hence the licence. After a failure, which is a negative errno, the error field has the
 * message.
 */
#ifndef COMMON_INI_H
#define COMMON_INI_H

#include <stddef.h>

#include "common/macros.h"

struct kl_ini {
	const char *path;
	char *text; /* the caller frees it */
	char *rest; /* what is still to be read; the text is cut up in place */
	int line;
	const char *section; /* in lower case; NULL before the first */
	const char *key;
	char *value;
	char error[1024];
};

enum kl_ini_item {
	KL_INI_END,
	KL_INI_SECTION,
	KL_INI_ENTRY,
};

/* Any value may stand in one pair of quotes, with a comment after them. Otherwise: */
enum kl_ini_syntax {
	KL_INI_PLAIN, /* a comment ends the value */
	KL_INI_WORDS, /* likewise, but quotes join words and hide the signs of a comment */
	KL_INI_SHELL, /* the rest of the line is left to a shell */
};

int kl_ini_open(struct kl_ini *ini, const char *path, size_t limit);
char *kl_ini_next_line(struct kl_ini *ini);
int kl_ini_next(struct kl_ini *ini);
int kl_ini_value(struct kl_ini *ini, enum kl_ini_syntax syntax);
char *kl_ini_next_word(char **text);
__printf(2, 3) int kl_ini_fail(struct kl_ini *ini, const char *format, ...);
const char *kl_ini_quote(const char *value);
char *kl_lower(char *text);

#endif /* COMMON_INI_H */
