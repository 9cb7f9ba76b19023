/* SPDX-License-Identifier: GPL-2.0 */
/* Work that may wait long, for a disk or a resolver, and so runs in a thread. */
#ifndef COMMON_TASK_H
#define COMMON_TASK_H

#include <pthread.h>
#include <stdbool.h>

struct task {
	void (*work)(void);
	pthread_t thread;
	int done; /* readable when task_finish() is due */
	bool busy;
};

bool task_init(struct task *task, void (*work)(void));
bool task_begin(struct task *task);
void task_finish(struct task *task);

#endif /* COMMON_TASK_H */
