/* SPDX-License-Identifier: GPL-2.0 */
/* Talking to systemd. A call runs the event loop while it waits, so no handler may make one. */
#ifndef SYSTEM_SYSTEMD_H
#define SYSTEM_SYSTEMD_H

#include <jansson.h>

#include "common/loop.h"

#define UNIT_INTERFACE "org.freedesktop.systemd1.Unit"
#define SERVICE_INTERFACE "org.freedesktop.systemd1.Service"
#define SOCKET_INTERFACE "org.freedesktop.systemd1.Socket"
#define UNIT_SUFFIX ".service"
#define TARGET_SUFFIX ".target"

/* An int is 0 or a negative errno, and systemd_error() has the message. */
struct unit_status {
	char state[32]; /* ActiveState */
	bool has_job;
};

const char *systemd_error(void);
unsigned int systemd_changes(void);
int systemd_follow(const char *unit);
int systemd_call(const char *method, const char *types, ...);
int systemd_text(const char *unit, const char *interface, const char *property, char *text,
		 size_t size);
int systemd_flag(const char *unit, const char *interface, const char *property);
json_t *systemd_list(const char *unit, const char *interface, const char *property);
json_t *systemd_environment_files(const char *unit);
json_t *systemd_commands(const char *unit, const char *property);
const char *systemd_program(json_t *command);
int systemd_status(const char *unit, struct unit_status *status);
pid_t systemd_main_process(const char *unit);
bool systemd_is_shutting_down(void);

#endif /* SYSTEM_SYSTEMD_H */
