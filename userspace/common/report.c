// SPDX-License-Identifier: GPL-2.0
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdarg.h>
#include <unistd.h>

#include "common/report.h"

/* Small, because the guard locks all of its memory. */
#define WRITER_STACK (128 << 10)
#define FLUSH_SECONDS 5

static const char *program_name;
static print_inert_fn *print_message;
/* Where messages go: standard error, or a pipe that the writer thread copies to standard error. */
static int destination = STDERR_FILENO;
static pthread_t writer;

void print_masked(FILE *out, const char *bytes, size_t len)
{
	size_t at, control;

	for (at = 0; at < len; at += control ?: 1) {
		control = control_length((char[]){ bytes[at], at + 1 < len ? bytes[at + 1] : 0 });
		fputc(control ? '?' : bytes[at], out);
	}
}

void report_as(const char *program, print_inert_fn *print)
{
	program_name = program;
	print_message = print;
}

static void *copy_to_stderr(void *queue)
{
	char text[PIPE_BUF];
	ssize_t len;

	while ((len = read((intptr_t)queue, text, sizeof(text))) > 0)
		(void)!write(STDERR_FILENO, text, len);
	return NULL;
}

static void leave_queue(void)
{
	if (destination != STDERR_FILENO)
		close(destination);
	destination = STDERR_FILENO;
}

static void flush_queue(void)
{
	struct timespec end = { .tv_sec = time(NULL) + FLUSH_SECONDS };

	if (destination == STDERR_FILENO)
		return;
	leave_queue();
	pthread_timedjoin_np(writer, NULL, &end);
}

/*
 * A thread does the writing, because O_NONBLOCK has no effect on a file, and would apply to every
 * process that shares the descriptor. A child of fork() writes to its standard error directly.
 */
void report_without_blocking(void)
{
	pthread_attr_t attributes;
	sigset_t all;
	int ends[2];

	sigfillset(&all);
	pthread_attr_init(&attributes);
	pthread_attr_setstacksize(&attributes, WRITER_STACK);
	pthread_attr_setsigmask_np(&attributes, &all);
	if (pipe2(ends, O_CLOEXEC) || fcntl(ends[1], F_SETFL, O_NONBLOCK) ||
	    pthread_create(&writer, &attributes, copy_to_stderr, (void *)(intptr_t)ends[0]))
		die(EX_OSERR, "cannot start a thread for messages");
	pthread_attr_destroy(&attributes);
	destination = ends[1];
	pthread_atfork(NULL, NULL, leave_queue);
	atexit(flush_queue);
}

void report_verbatim(const char *text, size_t len)
{
	static const char gap[] = "(messages were dropped, because nothing was reading them)\n";
	static bool dropped;

	if (dropped && write(destination, gap, strlen(gap)) < 0)
		return;
	dropped = write(destination, text, len) != (ssize_t)len;
}

/* In one write, so that the messages of several processes do not mix. */
static void report(const char *format, va_list args)
{
	char message[REPORT_MAX], line[5 * REPORT_MAX];
	FILE *out;

	vsnprintf(message, sizeof(message), format, args);
	out = fmemopen(line, sizeof(line), "w");
	if (!out)
		return;
	fprintf(out, "%s: ", program_name);
	print_message(out, message, strlen(message));
	fputc('\n', out);
	fclose(out);
	report_verbatim(line, strlen(line));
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

int exit_status(int err)
{
	switch (-err) {
	case EAGAIN:
	case ETIMEDOUT:
	case ENOLCK:
	case EBUSY:
	case ENOSPC:
	case EDQUOT:
	case EEXIST:
	case EBADE:
	case ESTALE:
	case EHOSTDOWN:
		return EXIT_NOT_HELD;
	case EINVAL:
	case ERANGE:
	case ENAMETOOLONG:
	case ENXIO:
	case EADDRINUSE:
	case EOPNOTSUPP:
		return EX_USAGE;
	case ENODEV:
	case ENETDOWN:
	case ENOLINK:
		return EX_UNAVAILABLE;
	case EPERM:
	case EACCES:
		return EX_NOPERM;
	default:
		return EX_OSERR;
	}
}

/* For a file that cannot be read, or is wrong. */
void die_config(int err, const char *message)
{
	die(exit_status(err) == EX_NOPERM ? EX_NOPERM : EX_CONFIG, "%s", message);
}
