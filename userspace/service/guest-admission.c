// SPDX-License-Identifier: GPL-2.0
/*
 * A daemon runs a hook before it lets a guest run, and the hook runs 'klease permit'. That
 * command finds the supervisor through a link, as for a unit; see admission.c. The link exists only
 * while the guest's step starts, runs or stops. With no link or no answer, the hook refuses.
 *
 * A request is "KIND:ID OPERATION ARGUMENT DEADLINE". After the deadline, the hook has given up,
 * and a process ID in the request may belong to another process.
 */
#include "guest.h"
#include "unit.h"

#define ANSWER_TIMEOUT_MS 30000

static char *key_of(const struct step_kind *kind, const char *id)
{
	return compose("%s:%s", kind->name, id);
}

int guest_open_admission(struct guest *guest)
{
	struct step *step = &guest->step;
	char *key = key_of(step->kind, guest->id);
	int err = admission_open(key, step->service->name);

	free(key);
	guest->bound = false;
	return err ? step_fail(step, EX_OSERR, RUN_DIR ": %s", strerror(-err)) : 0;
}

void guest_shut_admission(struct guest *guest)
{
	char *key = guest->id ? key_of(guest->step.kind, guest->id) : NULL;

	if (key)
		admission_shut(key);
	free(key);
}

/* Returns false unless @text is a request about this guest, and its sender still waits. */
static bool take_request(struct guest *guest, const char *text, struct guest_request *request)
{
	char *key = key_of(guest->step.kind, guest->id ?: "");
	size_t len = strlen(key);
	bool ours = guest->id && !strncmp(text, key, len) && text[len] == ' ';
	uint64_t deadline;

	free(key);
	return ours &&
	       sscanf(text + len, "%15s %" SCNu64 " %" SCNu64, request->operation,
		      &request->argument, &deadline) == 3 &&
	       monotonic() < deadline;
}

enum admission guest_admit(struct guest *guest, const char *text,
			   bool (*allows)(struct guest *guest, const struct guest_request *request))
{
	struct guest_request request;

	if (take_request(guest, text, &request) && allows(guest, &request))
		return ADMISSION_GRANTED;
	return ADMISSION_REFUSED;
}

bool guest_bind(struct guest *guest, pid_t pid)
{
	struct service *service = guest->step.service;

	if (klease_bind_process(service->lease, pid)) {
		say("%s: %s: %s", service->name, guest->step.subject, klease_error());
		return false;
	}
	guest->bound = true;
	return true;
}

/* The hook's end. Returns true if the supervisor agrees. */
bool guest_ask(const struct step_kind *kind, const char *id, const char *operation,
	       uint64_t argument)
{
	uint64_t deadline = time_after(ANSWER_TIMEOUT_MS * NSEC_PER_MSEC);
	char *details = compose(" %s %" PRIu64 " %" PRIu64, operation, argument, deadline);
	char *key = key_of(kind, id);
	bool granted = admission_is_granted(key, details, ANSWER_TIMEOUT_MS);

	free(key);
	free(details);
	return granted;
}
