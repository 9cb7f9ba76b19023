/* SPDX-License-Identifier: GPL-2.0 */
/* The one event loop of a process. Times are those of monotonic(). */
#ifndef COMMON_LOOP_H
#define COMMON_LOOP_H

#include <systemd/sd-event.h>

#include "common/clock.h"
#include "common/report.h"

struct sd_event *loop_get(void);
/* The source closes its descriptor when it is removed. @fd may be the -1 of a failed call. */
sd_event_source *loop_add_input(int fd, sd_event_io_handler_t handler, void *data);
/* The same for a descriptor that is closed elsewhere, after the source has been removed. */
sd_event_source *loop_watch(int fd, sd_event_io_handler_t handler, void *data);
void loop_add_signal(int sig, sd_event_signal_handler_t handler, void *data);
void loop_quit_on(int sig, bool *quitting);
void loop_restore_signals(void);
sd_event_source *loop_add_timer(sd_event_time_handler_t handler, void *data);
void loop_set_timer(sd_event_source *timer, uint64_t when);
void loop_remove(sd_event_source **source);
bool loop_once(uint64_t until);
void loop_wake(void);

#endif /* COMMON_LOOP_H */
