// SPDX-License-Identifier: GPL-2.0
/* The output of a failed job becomes the failure message of its step. */
#include <pwd.h>
#include <unistd.h>

#include "service.h"

#define OUTPUT_MAX (1 << 20)
/* Of the output of a job that succeeds, this much of the end is passed on to the log. */
#define LOGGED_MAX 16384

struct job {
	int (*fn)(struct step *step);
	uint64_t limit;
	enum leftovers leftovers;
	bool aloud; /* the job shares our output, and our descriptors until it execs */
	struct output output;
};

/* The job keeps the lock, so that no later supervisor starts while the job is still at work. */
static int job_spawn(struct step *step, struct job *job)
{
	pid_t pid = job->aloud ? child_fork(&step->job) :
				 output_fork(&job->output, OUTPUT_MAX, &step->job);

	if (pid)
		return pid < 0 ? step_fail(step, EX_OSERR, "cannot start a process") : 0;
	if (job->aloud)
		child_leave_session();
	else
		child_keep_only(&step->service->lock, 1);
	child_contain(job->leftovers);
	_exit(job->fn(step));
}

static int job_await(struct step *step, struct job *job)
{
	uint64_t began = monotonic();
	int status;

	/* An earlier job that was killed is gone in a moment, unless it waits for a disk. */
	while (step->job.pid && monotonic() < began + SHORT_GRACE)
		loop_once(began + SHORT_GRACE);
	if (step->job.pid)
		return step_fail(
			step, EX_OSERR,
			"an earlier operation on this step still hangs, in a child of process %d",
			step->job.pid);

	status = job_spawn(step, job);
	while (step->job.pid && !status)
		status = step_wait(step, job->limit, began, false);
	if (status) {
		child_kill_contained(&step->job);
		return status;
	}

	status = step->job.status;
	output_summarise(&job->output, step->why, sizeof(step->why));
	if (status && !*step->why)
		step_fail(step, status, "the operation ended with status %d", status);
	return status;
}

static int job_report(struct step *step, struct job *job)
{
	int status = job_await(step, job);
	const char *text = status ? "" : output_text(&job->output);
	size_t len = strlen(text), skipped = len > LOGGED_MAX ? len - LOGGED_MAX : 0;

	if (len)
		report_verbatim(text + skipped, len - skipped);
	output_close(&job->output);
	return status;
}

/* Returns the status of @fn. Daemons that @fn starts keep running, as a FUSE mount needs. */
int job_run(struct step *step, int (*fn)(struct step *step), uint64_t limit)
{
	return job_report(step, &(struct job){ fn, limit, .leftovers = KEEP_LEFTOVERS });
}

/* The same, but no process outlives the job. */
int job_run_agent(struct step *step, int (*fn)(struct step *step), uint64_t limit)
{
	return job_report(step, &(struct job){ fn, limit, .leftovers = KILL_LEFTOVERS });
}

/* As job_run_agent(). After success, *@text is what @fn has printed, and the caller frees it. */
int job_capture(struct step *step, int (*fn)(struct step *step), uint64_t limit, char **text)
{
	struct job job = { fn, limit, .leftovers = KILL_LEFTOVERS };
	int status = job_await(step, &job);

	if (!status)
		*text = compose("%s", output_text(&job.output));
	output_close(&job.output);
	return status;
}

/* For a function that starts a daemon, which goes on writing to our output. */
int job_run_aloud(struct step *step, int (*fn)(struct step *step), uint64_t limit)
{
	return job_await(step, &(struct job){ fn, limit, .leftovers = KEEP_LEFTOVERS, true });
}

static int look_up_user(struct step *step)
{
	if (getpwnam(step->service->user))
		return 0;
	say("there is no user '%s'", step->service->user);
	return EX_CONFIG;
}

/* A name service may hang, and a user may appear later. */
int job_check_user(struct step *step)
{
	return step->service->user ? job_run(step, look_up_user, CLEAR_TIMEOUT) : 0;
}
