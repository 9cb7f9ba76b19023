// SPDX-License-Identifier: GPL-2.0
/* Work that may wait long, for a disk or a resolver, in a thread so that it delays no vote. */
#include <sys/eventfd.h>

#include "witness.h"

/* False with errno. */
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

/* It must not be busy. False if there is no thread to be had. */
bool task_begin(struct task *task)
{
	task->busy = !pthread_create(&task->thread, NULL, task_run, task);
	return task->busy;
}

void task_finish(struct task *task)
{
	eventfd_t count;

	eventfd_read(task->done, &count);
	pthread_join(task->thread, NULL);
	task->busy = false;
}
