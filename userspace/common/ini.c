// SPDX-License-Identifier: LGPL-2.1-or-later
#include <errno.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/file.h"
#include "common/ini.h"

#define KL_BLANKS " \t"
#define KL_QUOTES "\"'"

/* The message starts with the file and the line. Returns -EINVAL. */
int kl_ini_fail(struct kl_ini *ini, const char *format, ...)
{
	char cause[512];
	va_list args;

	va_start(args, format);
	vsnprintf(cause, sizeof(cause), format, args);
	va_end(args);
	snprintf(ini->error, sizeof(ini->error), "%s:%d: %s", ini->path, ini->line, cause);
	return -EINVAL;
}

static int kl_ini_check_text(struct kl_ini *ini, size_t len)
{
	const char *c;

	if (strlen(ini->text) == len && strncmp(ini->text, "\xff\xfe", 2) &&
	    strncmp(ini->text, "\xfe\xff", 2))
		return 0;
	for (c = ini->text, ini->line = 1; *c; c++)
		ini->line += *c == '\n';
	kl_ini_fail(ini, "%s; save it as UTF-8",
		    (unsigned char)*ini->text >= 0xfe ?
			    "the file is UTF-16 or UTF-32" :
			    "a NUL byte: the file is binary, UTF-16 or UTF-32");
	free(ini->text);
	return -EILSEQ;
}

/* Reads the whole file, which must be text. A UTF-8 byte-order mark is skipped. */
int kl_ini_open(struct kl_ini *ini, const char *path, size_t limit)
{
	size_t len;
	int err;

	*ini = (struct kl_ini){ .path = path };
	err = kl_read_file(path, limit, &ini->text, &len);
	if (err == -EFBIG)
		snprintf(ini->error, sizeof(ini->error), "%s: larger than the limit of %zu bytes",
			 path, limit);
	else if (err)
		snprintf(ini->error, sizeof(ini->error), "%s: %s", path,
			 err == -ESPIPE ? "not a regular file" : strerror(-err));
	else
		err = kl_ini_check_text(ini, len);
	if (err)
		return err;

	for (ini->rest = ini->text; !strncmp(ini->rest, "\xef\xbb\xbf", 3);)
		ini->rest += 3;
	return 0;
}

static int kl_ini_check_utf8(struct kl_ini *ini, const char *text)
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

/* No-break spaces, which come with text pasted from a web page, count as spaces. */
static char *kl_trim(char *text)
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

/* Returns the next line without its LF, CRLF or CR, and trimmed; NULL after the last. */
char *kl_ini_next_line(struct kl_ini *ini)
{
	char *line = ini->rest, *end = line + strcspn(line, "\r\n"), *c;

	if (!*line)
		return NULL;
	ini->line++;
	ini->rest = end + (end[0] == '\r' && end[1] == '\n' ? 2 : !!*end);
	*end = '\0';
	for (c = line; (c = strpbrk(c, "\f\v"));)
		*c = ' ';
	return kl_trim(line);
}

/*
 * The length of @text up to the first of @stops that is outside @quotes; -1 if a quote is left
 * open. With @after, a stop character counts only at the start, or after a character of @after.
 */
static int kl_ini_scan(const char *text, const char *quotes, const char *stops, const char *after)
{
	const char *c;

	for (c = text; *c; c++) {
		if (strchr(stops, *c) && (!after || c == text || strchr(after, c[-1])))
			break;
		if (strchr(quotes, *c))
			c = strchr(c + 1, *c);
		if (!c)
			return -1;
	}
	return c - text;
}

/* Where the comment starts, or else the end. No comment starts within a word, such as a path. */
static size_t kl_ini_comment(const char *text)
{
	return kl_ini_scan(text, "", "#;", KL_BLANKS "]");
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

/* Reads on to the next section or entry, and returns an enum kl_ini_item. */
int kl_ini_next(struct kl_ini *ini)
{
	char *line;

	while ((line = kl_ini_next_line(ini))) {
		if (*line == '[')
			return kl_ini_section(ini, line);
		if (kl_ini_comment(line))
			return kl_ini_entry(ini, line);
	}
	return KL_INI_END;
}

/* The quote that closes the whole value, or NULL. Only a plain value may contain its own quote. */
static char *kl_ini_closing_quote(char *value, enum kl_ini_syntax syntax)
{
	const char *comment = syntax == KL_INI_SHELL ? "#" : "#;";
	char *c = *value && strchr(KL_QUOTES, *value) ? strchr(value + 1, *value) : NULL;

	while (c && !strchr(comment, c[1 + strspn(c + 1, KL_BLANKS)]))
		c = syntax == KL_INI_PLAIN ? strchr(c + 1, *value) : NULL;
	return c;
}

/* Takes the comment and the outer quotes off the value of the entry, which must not be empty. */
int kl_ini_value(struct kl_ini *ini, enum kl_ini_syntax syntax)
{
	char *value = ini->value, *closing = kl_ini_closing_quote(value, syntax);
	int len = kl_ini_comment(value);

	if (!closing && len && syntax == KL_INI_SHELL)
		len = strlen(value);
	else if (syntax == KL_INI_WORDS && strpbrk(value, KL_QUOTES))
		len = kl_ini_scan(value, KL_QUOTES, "#;", KL_BLANKS);

	if (!closing && syntax == KL_INI_PLAIN && len && strchr(KL_QUOTES, *value))
		return kl_ini_fail(ini, "the value starts with %c, so it must end with one",
				   *value);
	if (!closing && len < 0)
		return kl_ini_fail(ini, "a quote is not closed");

	*(closing ?: value + len) = '\0';
	ini->value = closing ? value + 1 : kl_trim(value);
	if (!*ini->value)
		return kl_ini_fail(ini, "'%s' has no value", ini->key);
	return kl_ini_check_utf8(ini, ini->value);
}

/* Cuts the next word off *@text, and takes its quotes away. Returns NULL at the end. */
char *kl_ini_next_word(char **text)
{
	char *word = *text + strspn(*text, KL_BLANKS), *c, *closing;
	int len = kl_ini_scan(word, KL_QUOTES, KL_BLANKS, NULL);

	if (!len)
		return NULL;
	c = len < 0 ? strchr(word, '\0') : word + len;
	*text = c + !!*c;
	*c = '\0';
	for (c = word; (c = strpbrk(c, KL_QUOTES)); c = closing - 1) {
		closing = strchrnul(c + 1, *c);
		memmove(closing, closing + !!*closing, strlen(closing));
		memmove(c, c + 1, strlen(c));
	}
	return word;
}

/* What to put on both sides of @value, so that it is read back unchanged. */
const char *kl_ini_quote(const char *value)
{
	size_t len = strlen(value);

	if (kl_ini_comment(value) == len && !strchr("\"' \t", *value) &&
	    !strchr(" \t", value[len - 1]))
		return "";
	return strchr(value, '"') ? "'" : "\"";
}
