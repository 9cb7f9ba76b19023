// SPDX-License-Identifier: GPL-2.0
#include <signal.h>
#include <sys/eventfd.h>

#include "common/task.h"

/* Returns false, with errno set, on failure. */
bool task_init(struct task *task, void (*work)(void))
{
	*task = (struct task){ .work = work, .done = eventfd(0, EFD_CLOEXEC) };
	return task->done >= 0;
}

static void *task_run(void *data)
{
	struct task *task = data;

	task->work();
	eventfd_write(task->done, 1);
	return NULL;
}

/* The task must not be busy. Returns false if no thread can be created. */
bool task_begin(struct task *task)
{
	sigset_t all, before;

	/* Signals are for the event loop. */
	sigfillset(&all);
	pthread_sigmask(SIG_BLOCK, &all, &before);
	task->busy = !pthread_create(&task->thread, NULL, task_run, task);
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	return task->busy;
}

void task_finish(struct task *task)
{
	eventfd_t count;

	eventfd_read(task->done, &count);
	pthread_join(task->thread, NULL);
	task->busy = false;
}
