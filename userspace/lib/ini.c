// SPDX-License-Identifier: LGPL-2.1-or-later
/* The syntax of configuration files: [section] lines, and under them key = value. */
#include <stdarg.h>

#include "internal.h"

/* With the file and the line in front. Returns -EINVAL. */
int kl_ini_fail(const struct kl_ini *ini, const char *format, ...)
{
	char cause[512];
	va_list args;

	va_start(args, format);
	vsnprintf(cause, sizeof(cause), format, args);
	va_end(args);
	return kl_fail(EINVAL, "%s:%d: %s", ini->path, ini->line, cause);
}

int kl_ini_check_utf8(const struct kl_ini *ini, const char *text)
{
	const unsigned char *c = (const unsigned char *)text;

	while (*c) {
		int more = *c >= 0xf0 ? 3 : *c >= 0xe0 ? 2 : *c >= 0xc2;
		bool valid = *c < 0x80 || (more && *c <= 0xf4);

		for (c++; valid && more; more--)
			valid = (*c++ & 0xc0) == 0x80;
		if (!valid)
			return kl_ini_fail(ini, "this line is not UTF-8; save the file as UTF-8");
	}
	return 0;
}

/* Where the comment starts, or else the end. Within a word, such as a path, none does. */
static size_t kl_ini_comment(const char *text)
{
	const char *c;

	for (c = text; *c; c++)
		if (strchr("#;", *c) && (c == text || strchr(" \t]", c[-1])))
			break;
	return c - text;
}

static int kl_ini_section(struct kl_ini *ini, char *line)
{
	char *last;

	line[kl_ini_comment(line)] = '\0';
	last = line + strlen(kl_trim(line)) - 1;
	if (*last != ']')
		return kl_ini_fail(ini, "expected [section] alone on its line");
	*last = '\0';
	ini->section = kl_lower(kl_trim(line + 1));
	return kl_ini_check_utf8(ini, ini->section) ? -EINVAL : KL_INI_SECTION;
}

static int kl_ini_entry(struct kl_ini *ini, char *line)
{
	size_t separator = strcspn(line, "=:");

	if (separator >= kl_ini_comment(line))
		return kl_ini_fail(ini, "expected 'key = value' or [section]");
	line[separator] = '\0';
	ini->key = kl_trim(line);
	ini->value = kl_trim(line + separator + 1);
	return kl_ini_check_utf8(ini, ini->key) ? -EINVAL : KL_INI_ENTRY;
}

/*
 * Reads on to the next line that says something, and returns an enum kl_ini_item. The
 * value of an entry is all the rest of its line, as a shell would want it.
 */
int kl_ini_next(struct kl_ini *ini)
{
	char *line, *c;

	while ((line = kl_next_line(&ini->rest))) {
		ini->line++;
		for (c = line; (c = strpbrk(c, "\f\v"));)
			*c = ' ';
		line = kl_trim(line);
		if (*line == '[')
			return kl_ini_section(ini, line);
		if (kl_ini_comment(line))
			return kl_ini_entry(ini, line);
	}
	return KL_INI_END;
}

/* The first quote like the opening one that has at most a comment after it. */
static char *kl_ini_closing_quote(char *value)
{
	char *c;

	for (c = value; (c = strchr(c + 1, *value));)
		if (!kl_ini_comment(c + 1 + strspn(c + 1, " \t")))
			break;
	return c;
}

/* Takes the comment and the quotes off the value of the entry, which must not be empty. */
int kl_ini_plain_value(struct kl_ini *ini)
{
	char *value = ini->value, *end;

	if (*value == '"' || *value == '\'') {
		end = kl_ini_closing_quote(value);
		if (!end)
			return kl_ini_fail(ini, "the value starts with %c, so it must end with one",
					   *value);
		*end = '\0';
		ini->value++;
	} else {
		value[kl_ini_comment(value)] = '\0';
		kl_trim(value);
	}
	if (!*ini->value)
		return kl_ini_fail(ini, "'%s' has no value", ini->key);
	return kl_ini_check_utf8(ini, ini->value);
}

/* What to put on both sides of @value, so that it is read back as it is. */
const char *kl_ini_quote(const char *value)
{
	size_t len = strlen(value);

	if (kl_ini_comment(value) == len && !strchr("\"' \t", *value) &&
	    !strchr(" \t", value[len - 1]))
		return "";
	return strchr(value, '"') ? "'" : "\"";
}
