// SPDX-License-Identifier: GPL-2.0
#include "common/clock.h"
#include "common/report.h"
#include "common/task.h"
#include "loader.h"

#define RETRY (2 * NSEC_PER_SEC)

static const struct loader_ops *ops;
static struct task task;
static bool requested;
static uint64_t retry_at;

/* These belong to the thread while it runs. */
static bool reloading;
static struct klease_config *next;
static char problem[REPORT_MAX];

static void load(void)
{
	if (reloading) {
		next = ops->load();
		snprintf(problem, sizeof(problem), "%s", klease_error());
	} else if (next && klease_config_resolve(next) <= 0) {
		klease_config_free(next);
		next = NULL;
	}
}

int loader_open(const struct loader_ops *given)
{
	ops = given;
	if (!task_init(&task, load))
		die(EX_OSERR, "eventfd: %m");
	return task.done;
}

void loader_request_reload(void)
{
	requested = true;
}

void loader_advance(const struct klease_config *config)
{
	if (task.busy || (!requested && monotonic() < retry_at))
		return;
	retry_at = time_after(RETRY);
	if (!requested && !klease_config_missing(config, NULL, NULL))
		return;
	reloading = requested;
	next = reloading ? NULL : klease_config_copy(config);
	if (task_begin(&task))
		requested = false;
	else
		klease_config_free(next);
}

void loader_finish(void)
{
	task_finish(&task);
	if (next)
		ops->use(next, reloading);
	else if (reloading)
		say("not reloaded: %s", problem);
}
