// SPDX-License-Identifier: GPL-2.0
/* One timer serves as the limit while the program runs, and as the interval between runs. */
#include <unistd.h>

#include "service.h"

#define OUTPUT_MAX 65536

struct probe {
	struct step *step;
	void (*exec)(struct step *step);
	struct child child;
	sd_event_source *timer;
	uint64_t timeout;
	struct output output;
	unsigned int failures; /* in a row */
	unsigned int passes; /* in a row */
	bool fit; /* it has passed often enough, and has not failed too often since */
	bool overdue;
	char why[WHY_MAX];
};

static void probe_fail(struct probe *probe, const char *what)
{
	char output[WHY_MAX / 2];

	output_summarise(&probe->output, output, sizeof(output));
	snprintf(probe->why, sizeof(probe->why), "%s%s%s", what, *output ? ": " : "", output);
	probe->passes = 0;
	if (++probe->failures >= probe->step->service->failures)
		probe->fit = false;
}

static uint64_t probe_timeout(const struct probe *probe)
{
	return probe->timeout ?: probe->step->service->check_timeout;
}

static unsigned int passes_needed(const struct step *step)
{
	return step->kind == &require_kind ? step->service->successes : 1;
}

static void probe_exited(void *data)
{
	struct probe *probe = data;
	char what[64];

	if (probe->overdue)
		return;
	if (probe->child.status) {
		snprintf(what, sizeof(what), "the command fails with status %d",
			 probe->child.status);
		probe_fail(probe, what);
	} else {
		probe->failures = 0;
		probe->fit |= ++probe->passes >= passes_needed(probe->step);
	}
	loop_set_timer(probe->timer, time_after(probe->step->service->interval));
}

static bool probe_spawn(struct probe *probe)
{
	pid_t pid = output_fork(&probe->output, OUTPUT_MAX, &probe->child);

	probe->overdue = false;
	if (pid)
		return pid > 0;
	child_contain(KILL_LEFTOVERS);
	probe->exec(probe->step);
	_exit(EX_OSERR);
}

/* While a run cannot be killed, no other is started, and each turn counts as a failure. */
static int probe_turn(sd_event_source *timer, uint64_t usec, void *data)
{
	struct probe *probe = data;
	uint64_t wait = probe->step->service->interval;
	char what[128];

	if (probe->child.pid) {
		child_kill_contained(&probe->child);
		probe->overdue = true;
		snprintf(what, sizeof(what), "the command hangs for more than %s",
			 format_duration(probe_timeout(probe)).s);
		probe_fail(probe, what);
	} else if (probe_spawn(probe)) {
		wait = probe_timeout(probe);
	} else {
		probe_fail(probe, "cannot fork");
	}
	loop_set_timer(timer, time_after(wait));
	return 0;
}

void probe_begin(struct step *step, void (*exec)(struct step *step), uint64_t timeout)
{
	struct probe *probe = allocate(sizeof(*probe));

	*probe = (struct probe){
		.step = step,
		.exec = exec,
		.timeout = timeout,
		.child = { .exited = probe_exited, .data = probe },
		.timer = loop_add_timer(probe_turn, probe),
	};
	step->probe = probe;
	loop_set_timer(probe->timer, monotonic());
}

void probe_end(struct step *step)
{
	struct probe *probe = step->probe;

	if (!probe)
		return;
	child_kill_contained(&probe->child);
	child_forget(&probe->child);
	loop_remove(&probe->timer);
	output_close(&probe->output);
	free(probe);
	step->probe = NULL;
}

/* After too many failures in a row, or one before it was ever fit, it must pass often enough. */
enum fitness probe_fitness(struct step *step)
{
	struct probe *probe = step->probe;

	if (*probe->why)
		return step_fitness(step, probe->fit ? NULL : probe->why);
	return probe->passes ? FIT : FITNESS_UNKNOWN;
}

void probe_reset_failures(struct step *step)
{
	if (step->probe)
		step->probe->failures = 0;
}

/* The last failure, if the probe has failed too often in a row; otherwise NULL. */
const char *probe_problem(struct step *step)
{
	return step->probe->failures >= step->service->failures ? step->probe->why : NULL;
}
