// SPDX-License-Identifier: GPL-2.0
#include <fcntl.h>
#include <unistd.h>

#include "common/child.h"

#define OWN_PREFIX "klease: "
#define SUMMARY_MAX 384
/* Enough to empty a full pipe, but a writer that is still alive cannot prolong the wait. */
#define LAST_READS 64

static ssize_t output_read(struct output *output)
{
	size_t half = output->max / 2;
	ssize_t got;

	if (output->len == output->max) {
		output->len -= half;
		memmove(output->text, output->text + half, output->len);
	}
	got = read(sd_event_source_get_io_fd(output->source), output->text + output->len,
		   output->max - output->len);
	output->len += got > 0 ? got : 0;
	return got;
}

static int take_output(sd_event_source *source, int fd, uint32_t events, void *output)
{
	if (!output_read(output))
		sd_event_source_set_enabled(source, SD_EVENT_OFF);
	return 0;
}

/* As child_fork(). The child is in a session of its own, and writes to @output. */
pid_t output_fork(struct output *output, size_t max, struct child *child)
{
	int ends[2];
	pid_t pid;

	output_close(output);
	*output = (struct output){ .max = max, .text = malloc(max + 1) };
	if (!output->text || pipe2(ends, O_CLOEXEC))
		return -1;
	fcntl(ends[0], F_SETFL, O_NONBLOCK);
	output->source = loop_add_input(ends[0], take_output, output);
	pid = child_fork(child);
	if (!pid) {
		child_leave_session();
		dup2(ends[1], STDOUT_FILENO);
		dup2(ends[1], STDERR_FILENO);
	}
	close(ends[1]);
	return pid;
}

/* All that has been written so far. */
const char *output_text(struct output *output)
{
	int reads = LAST_READS;

	if (!output->source)
		return "";
	while (reads-- && output_read(output) > 0)
		;
	output->text[output->len] = '\0';
	return output->text;
}

/* The end of the output, on one line. */
void output_summarise(struct output *output, char *summary, size_t size)
{
	const char *text = output_text(output);
	size_t from = output->len > SUMMARY_MAX ? output->len - SUMMARY_MAX : 0, len = 0;
	char *rest = strdupa(text + from), *line = strchr(rest, '\n');

	/* A line that has lost its beginning is left out, unless it is the only one. */
	if (from && line && line[1])
		rest = line + 1;
	for (*summary = '\0'; len < size && (line = strsep(&rest, "\n"));) {
		line += strspn(line, " \t");
		if (!strncmp(line, OWN_PREFIX, strlen(OWN_PREFIX)))
			line += strlen(OWN_PREFIX);
		if (*line)
			len += snprintf(summary + len, size - len, "%s%s", len ? "; " : "", line);
	}
}

void output_close(struct output *output)
{
	loop_remove(&output->source);
	free(output->text);
	*output = (struct output){};
}
