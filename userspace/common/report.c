// SPDX-License-Identifier: GPL-2.0
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "common/report.h"

static const char *program_name;
static print_inert_fn *print_message;

void print_masked(FILE *out, const char *bytes, size_t len)
{
	for (; len; len--, bytes++)
		fputc((unsigned char)*bytes < ' ' || *bytes == 0x7f ? '?' : *bytes, out);
}

void report_as(const char *program, print_inert_fn *print)
{
	static char line[BUFSIZ];

	program_name = program;
	print_message = print;
	/* One write per message, so that those of several processes do not mix. */
	setvbuf(stderr, line, _IOLBF, sizeof(line));
}

static void report(const char *format, va_list args)
{
	char message[REPORT_MAX];

	vsnprintf(message, sizeof(message), format, args);
	fprintf(stderr, "%s: ", program_name);
	print_message(stderr, message, strlen(message));
	fputc('\n', stderr);
}

void say(const char *format, ...)
{
	va_list args;

	va_start(args, format);
	report(format, args);
	va_end(args);
}

void die(int status, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	report(format, args);
	va_end(args);
	exit(status);
}
