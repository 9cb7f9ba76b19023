// SPDX-License-Identifier: GPL-2.0
/* Exclusive locks through libdlm, without its threads. The lockspace must exist. */
#include <errno.h>
#include <poll.h>
#include <stdint.h>
#include <sys/types.h>

#include <libdlm.h>

#include "bench.h"

static dlm_lshandle_t space;
static struct dlm_lksb own;
static uint64_t cycles, cycle_end;
static int in_flight;

static void open_space(void)
{
	space = space ?: dlm_open_lockspace("bench");
	if (!space)
		err(1, "the DLM lockspace");
}

static void acquire(const char *name)
{
	if (dlm_ls_lock_wait(space, LKM_EXMODE, &own, 0, name, strlen(name), 0, NULL, NULL, NULL) ||
	    own.sb_status)
		err(1, "DLM lock");
}

static void release(void)
{
	if (dlm_ls_unlock_wait(space, own.sb_lkid, 0, &own) && errno != EUNLOCK)
		err(1, "DLM unlock");
}

static void step(void *data)
{
	struct dlm_lksb *lock = data;
	const char *name;

	if (!lock->sb_status) {
		if (dlm_ls_unlock(space, lock->sb_lkid, 0, lock, lock))
			err(1, "DLM unlock");
		cycles++;
	} else if (lock->sb_status != EUNLOCK) {
		errx(1, "DLM: %s", strerror(lock->sb_status));
	} else if (now() >= cycle_end) {
		in_flight--;
	} else {
		name = new_name();
		if (dlm_ls_lock(space, LKM_EXMODE, lock, 0, name, strlen(name), 0, step, lock, NULL,
				NULL))
			err(1, "DLM lock");
	}
}

static uint64_t cycle(int width, uint64_t end)
{
	struct pollfd fd = { dlm_ls_get_fd(space), POLLIN, 0 };
	struct dlm_lksb *locks = calloc(width, sizeof(*locks));

	cycle_end = end;
	for (in_flight = width; width--;) {
		locks[width].sb_status = EUNLOCK;
		step(&locks[width]);
	}
	while (in_flight && poll(&fd, 1, 60000) > 0)
		dlm_dispatch(fd.fd);
	free(locks);
	return cycles;
}

const struct system dlm_system = { "dlm", open_space, acquire, release, cycle };

#define MASTERED "mastered"

/* The first to lock a name becomes its master, and stays that while it has any lock on it. */
static void open_mastered(void)
{
	static struct dlm_lksb anchor;

	open_space();
	if (dlm_ls_lock_wait(space, LKM_NLMODE, &anchor, 0, MASTERED, strlen(MASTERED), 0, NULL,
			     NULL, NULL))
		err(1, "DLM lock");
}

static void acquire_mastered(const char *unused)
{
	acquire(MASTERED);
}

const struct system mastered_system = { "dlm-mastered", open_mastered, acquire_mastered, release,
					NULL };
