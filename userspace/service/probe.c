// SPDX-License-Identifier: GPL-2.0
/* One timer serves as the limit while the program runs, and as the interval between runs. */
#include <unistd.h>

#include "service.h"

struct probe {
	struct step *step;
	void (*exec)(struct step *step);
	struct child child;
	sd_event_source *timer;
	int output;
	unsigned int failures; /* in a row */
	bool passed; /* ever */
	bool overdue;
	char why[WHY_MAX];
};

static void probe_fail(struct probe *probe, const char *what)
{
	char output[WHY_MAX / 2];

	output_summarise(probe->output, output, sizeof(output));
	snprintf(probe->why, sizeof(probe->why), "%s%s%s", what, *output ? ": " : "", output);
	probe->failures++;
}

static void probe_exited(void *data)
{
	struct probe *probe = data;
	char what[64];

	if (probe->overdue)
		return;
	if (probe->child.status) {
		snprintf(what, sizeof(what), "it fails with status %d", probe->child.status);
		probe_fail(probe, what);
	} else {
		probe->failures = 0;
		probe->passed = true;
	}
	loop_set_timer(probe->timer, time_after(probe->step->service->interval));
}

static void probe_kill(struct probe *probe)
{
	if (!probe->child.pid)
		return;
	kill(probe->child.pid, SIGKILL);
	kill(-probe->child.pid, SIGKILL);
}

static bool probe_spawn(struct probe *probe)
{
	pid_t pid;

	close(probe->output);
	probe->output = output_open();
	probe->overdue = false;
	pid = child_fork(&probe->child);
	if (pid)
		return pid > 0;

	child_leave_session();
	child_follow_parent();
	dup2(probe->output, STDOUT_FILENO);
	dup2(probe->output, STDERR_FILENO);
	probe->exec(probe->step);
	_exit(EX_OSERR);
}

/* One that cannot be killed gets no company, and fails once more at each turn. */
static int probe_turn(sd_event_source *timer, uint64_t usec, void *data)
{
	struct probe *probe = data;
	const struct service *service = probe->step->service;
	uint64_t wait = service->interval;
	char what[128];

	if (probe->child.pid) {
		probe_kill(probe);
		probe->overdue = true;
		snprintf(what, sizeof(what), "it hangs for more than %s",
			 format_duration(service->check_timeout).s);
		probe_fail(probe, what);
	} else if (probe_spawn(probe)) {
		wait = service->check_timeout;
	} else {
		probe_fail(probe, "cannot fork");
	}
	loop_set_timer(timer, time_after(wait));
	return 0;
}

void probe_begin(struct step *step, void (*exec)(struct step *step))
{
	struct probe *probe = allocate(sizeof(*probe));

	*probe = (struct probe){
		.step = step,
		.exec = exec,
		.child = { .exited = probe_exited, .data = probe },
		.timer = loop_add_timer(probe_turn, probe),
		.output = -1,
		.why = NOT_YET_KNOWN,
	};
	step->probe = probe;
	loop_set_timer(probe->timer, monotonic());
}

void probe_end(struct step *step)
{
	struct probe *probe = step->probe;

	if (!probe)
		return;
	probe_kill(probe);
	child_forget(&probe->child);
	loop_remove(&probe->timer);
	close(probe->output);
	free(probe);
	step->probe = NULL;
}

/* Why it has never passed, or NULL once it has. */
const char *probe_pending(struct step *step)
{
	return step->probe->passed ? NULL : step->probe->why;
}

void probe_forgive(struct step *step)
{
	if (step->probe)
		step->probe->failures = 0;
}

/* Why it has failed too often in a row, or NULL. */
const char *probe_verdict(struct step *step)
{
	return step->probe->failures >= step->service->failures ? step->probe->why : NULL;
}
