// SPDX-License-Identifier: GPL-2.0
#include <stdarg.h>
#include <strings.h>

#include "common/report.h"

FILE *text_open(char **text, size_t *size)
{
	FILE *out = open_memstream(text, size);

	if (!out)
		die(EX_OSERR, "out of memory");
	return out;
}

void *allocate(size_t size)
{
	void *zeroes = calloc(1, size);

	if (!zeroes)
		die(EX_OSERR, "out of memory");
	return zeroes;
}

char *compose(const char *format, ...)
{
	va_list args;
	char *text;

	va_start(args, format);
	if (vasprintf(&text, format, args) < 0)
		die(EX_OSERR, "out of memory");
	va_end(args);
	return text;
}

struct text format_duration(uint64_t ns)
{
	struct text text;

	if (ns >= 999500000)
		snprintf(text.s, sizeof(text.s), "%.4gs", ns / 1e9);
	else
		snprintf(text.s, sizeof(text.s), "%.3gms", ns / 1e6);
	return text;
}

uint64_t hash_bytes(uint64_t hash, const void *bytes, size_t len)
{
	const unsigned char *c = bytes;

	while (len--)
		hash = (hash ^ *c++) * 1099511628211ULL;
	return hash;
}

bool has_suffix(const char *name, const char *suffix)
{
	size_t len = strlen(name);

	return len >= strlen(suffix) && !strcmp(name + len - strlen(suffix), suffix);
}

bool is_one_of(const char *word, const char *const *list)
{
	while (*list && strcasecmp(word, *list))
		list++;
	return *list;
}

size_t control_length(const char *text)
{
	const unsigned char *c = (const unsigned char *)text;

	if (*c == 0xc2 && c[1] >= 0x80 && c[1] <= 0x9f)
		return 2;
	return *c < ' ' || *c == 0x7f;
}
