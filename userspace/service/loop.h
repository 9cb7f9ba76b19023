/* SPDX-License-Identifier: GPL-2.0 */
/* The one event loop of a supervisor, and its children. Times are those of monotonic(). */
#ifndef SERVICE_LOOP_H
#define SERVICE_LOOP_H

#include <signal.h>
#include <systemd/sd-event.h>

#include "explain.h"

#define NEVER UINT64_MAX
#define ARGV(...) ((const char *const[]){ __VA_ARGS__, NULL })
#define EXIT_CANNOT_RUN 126
#define EXIT_NOT_FOUND 127
#define EXIT_SIGNALLED 128

struct child {
	pid_t pid; /* 0 unless it runs */
	int status; /* as a shell gives it */
	void (*exited)(void *data); /* may be NULL */
	void *data;
	struct child *next;
};

sd_event *loop_get(void);
uint64_t time_after(uint64_t delay);
/* These sources own their descriptors. */
sd_event_source *loop_add_input(int fd, sd_event_io_handler_t handler, void *data);
sd_event_source *loop_add_signals(const sigset_t *set, sd_event_io_handler_t handler, void *data);
sd_event_source *loop_add_timer(sd_event_time_handler_t handler, void *data);
void loop_set_timer(sd_event_source *timer, uint64_t when);
void loop_remove(sd_event_source **source);
bool loop_once(uint64_t until);

pid_t child_fork(struct child *child);
void child_leave_session(void);
void child_follow_parent(void);
void child_keep_only(const int *fds, size_t count);
void child_forget(struct child *child);
__noreturn void child_exec(const char *const argv[]);
int child_call(const char *const argv[]);

#endif /* SERVICE_LOOP_H */
