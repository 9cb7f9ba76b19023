/* SPDX-License-Identifier: GPL-2.0 */
/* A guest is a virtual machine or a container: a daemon starts its processes, not the supervisor. */
#ifndef SERVICE_GUEST_H
#define SERVICE_GUEST_H

#include "service.h"
#include "system/domain.h"

/* The structures of the steps vm and container start with this. */
struct guest {
	struct step step;
	const char *id; /* the domain's name or the container's ID; NULL until it is known */
	bool bound; /* a process has been bound since the step began to start */
	/* The main process, which is QEMU or the container's first. */
	pid_t pid;
	sd_event_source *pidfd;
};

/* What a hook asks of the supervisor, before the daemon goes on. */
struct guest_request {
	char operation[16];
	uint64_t argument;
};

/* guest.c: the main process, and the daemon's client. */
int guest_follow(struct guest *guest, pid_t pid);
bool guest_is_running(const struct guest *guest);
int guest_stop(struct guest *guest, void (*ask)(struct step *step));
int guest_call(struct step *step, const char *const argv[], char **output);
int guest_report(struct step *step, int status);
enum fitness guest_fitness(struct step *step, const struct monitor_ops *ops);
int guest_test_seldom(struct step *step, int (*test)(struct step *step));

/* guest-admission.c */
int guest_open_admission(struct guest *guest);
void guest_shut_admission(struct guest *guest);
enum admission guest_admit(struct guest *guest, const char *text,
			   bool (*allows)(struct guest *guest,
					  const struct guest_request *request));
bool guest_bind(struct guest *guest, pid_t pid);
bool guest_ask(const struct step_kind *kind, const char *id, const char *operation,
	       uint64_t argument);

/* vm-disks.c */
int vm_check_disks(struct step *step, const struct domain *domain, bool started);

/* vm-record.c */
const char *vm_read_file(const char *path, struct domain *domain);
int vm_record(struct step *step, const char *name);
char *vm_find_owner(const char *name);

#endif /* SERVICE_GUEST_H */
