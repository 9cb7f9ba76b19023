/* SPDX-License-Identifier: GPL-2.0 */
/* Talking to systemd, and having a say in the start of its units. */
#ifndef SERVICE_SYSTEMD_H
#define SERVICE_SYSTEMD_H

#include <jansson.h>

#include "loop.h"

#define UNIT_INTERFACE "org.freedesktop.systemd1.Unit"
#define SERVICE_INTERFACE "org.freedesktop.systemd1.Service"
#define UNIT_SUFFIX ".service"

/* systemd.c: an int is 0 or a negative errno, and systemd_error() has the words. */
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
json_t *systemd_list(const char *unit, const char *property);
int systemd_status(const char *unit, struct unit_status *status);
pid_t systemd_main_process(const char *unit);
bool systemd_starts_nothing(const char *unit);
bool systemd_is_shutting_down(void);

/* admission.c */
int admission_require(const char *unit);
void admission_waive(const char *unit);
int admission_listen(const char *unit);
void admission_answer(int asker, bool admitted);
int admission_ask(const char *unit);

#endif /* SERVICE_SYSTEMD_H */
