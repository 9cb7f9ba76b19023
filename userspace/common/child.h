/* SPDX-License-Identifier: GPL-2.0 */
/* Child processes, which the event loop reaps, and their output. */
#ifndef COMMON_CHILD_H
#define COMMON_CHILD_H

#include "common/loop.h"

#define EXIT_CANNOT_RUN 126
#define EXIT_NOT_FOUND 127
#define EXIT_SIGNALLED 128

/* child.c */
struct child {
	pid_t pid; /* 0 unless the child is running */
	int status; /* as a shell reports it */
	void (*exited)(void *data); /* may be NULL */
	void *data;
	struct child *next;
};

/* What becomes of the processes that a contained child leaves behind when it exits. */
enum leftovers {
	KILL_LEFTOVERS,
	KEEP_LEFTOVERS,
};

pid_t child_fork(struct child *child);
void child_forget(struct child *child);
void child_kill_contained(const struct child *child);
int child_call(const char *const argv[]);
/* These are for the child to call. */
void child_leave_session(void);
void child_follow_parent(void);
void child_contain(enum leftovers leftovers);
void child_keep_only(const int *fds, size_t count);
__noreturn void child_exec(const char *const argv[]);

/* output.c: a pipe that the loop keeps empty. If there is too much output, only the end is kept. */
struct output {
	sd_event_source *source;
	char *text;
	size_t len, max;
};

pid_t output_fork(struct output *output, size_t max, struct child *child);
const char *output_text(struct output *output);
void output_summarise(struct output *output, char *summary, size_t size);
void output_close(struct output *output);

#endif /* COMMON_CHILD_H */
