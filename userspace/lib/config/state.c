// SPDX-License-Identifier: LGPL-2.1-or-later
/*
 * The state file, NODE.state: the restart counter (P1), and the quarantine that
 * the next start owes (T3). It is written once per start, before the start.
 *
 * A run with a lowered max-ttl may end before it has served the previous run's longer quarantine.
 * So the file keeps the longer quarantine too, until a later start can show from the boot clock
 * that it has passed.
 */
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <sys/stat.h>
#include <unistd.h>

#include "config.h"

#define KL_STATE_VERSION 1
#define KL_STATE_MAX 512
/* The inode of the initial time namespace; the boot clock of any other is offset. */
#define KL_INIT_TIME_NS 0xEFFFFFFA

struct kl_state {
	uint64_t restart;
	uint64_t quarantine; /* for the settings of that run */
	uint64_t carried_over; /* the quarantine that the run inherited, if longer */
	uint64_t uptime; /* when the run started */
	char boot[40]; /* "-" if uptime means nothing */
};

static uint64_t kl_quarantine(uint64_t max_ttl, uint32_t drift_ppm)
{
	uint64_t slow = 1000000 - drift_ppm;

	return (max_ttl * (1000000 + drift_ppm) + slow - 1) / slow;
}

/* The last line is the 32-bit FNV-1a hash of the others. */
static int kl_state_format(const struct kl_state *state, char *text)
{
	uint32_t hash = 2166136261;
	int i, len;

	len = snprintf(text, KL_STATE_MAX,
		       "klease-state %d\nrestart %" PRIu64 "\nquarantine %" PRIu64
		       "\nformer %" PRIu64 "\nuptime %" PRIu64 "\nboot %s\n",
		       KL_STATE_VERSION, state->restart, state->quarantine, state->carried_over,
		       state->uptime, state->boot);
	for (i = 0; i < len; i++)
		hash = (hash ^ (unsigned char)text[i]) * 16777619;
	return len + snprintf(text + len, KL_STATE_MAX - len, "check %08x\n", hash);
}

/* -EBADMSG if the file is corrupt, -EPROTO if a later release wrote it. */
static int kl_state_read(const char *path, struct kl_state *state)
{
	char *text, again[KL_STATE_MAX];
	unsigned int version = 0;
	size_t len;
	int err;

	err = kl_read_file(path, KL_STATE_MAX, &text, &len);
	if (err)
		return err == -EFBIG ? -EBADMSG : err;

	if (sscanf(text,
		   "klease-state %9u restart %" SCNu64 " quarantine %" SCNu64 " former %" SCNu64
		   " uptime %" SCNu64 " boot %39s",
		   &version, &state->restart, &state->quarantine, &state->carried_over,
		   &state->uptime, state->boot) != 6 ||
	    (size_t)kl_state_format(state, again) != len || memcmp(text, again, len))
		err = version > KL_STATE_VERSION ? -EPROTO : -EBADMSG;
	free(text);
	return err;
}

static void kl_state_now(struct kl_state *state)
{
	struct stat ns;
	size_t len;
	char *id;

	state->uptime = kl_clock(CLOCK_BOOTTIME);
	snprintf(state->boot, sizeof(state->boot), "-");
	if ((!stat("/proc/self/ns/time", &ns) && ns.st_ino != KL_INIT_TIME_NS) ||
	    kl_read_file("/proc/sys/kernel/random/boot_id", 64, &id, &len))
		return;
	snprintf(state->boot, sizeof(state->boot), "%.36s", id);
	free(id);
}

static bool kl_carried_over_served(const struct kl_state *last, const struct kl_state *now)
{
	if (*last->boot == '-' || *now->boot == '-')
		return false;
	return now->uptime >=
	       last->carried_over + (strcmp(last->boot, now->boot) ? 0 : last->uptime);
}

/* The directory is no place for a lock, which any user could take; see kl_membership_open(). */
int kl_state_make(const char *dir)
{
	int err = kl_make_directory(dir);

	return err ? kl_fail(-err, "cannot make the state directory %s: %s", dir, strerror(-err)) :
		     0;
}

/* Count this start durably, and tell the least quarantine that it must serve. */
int kl_state_advance(const char *dir, const char *node, const struct klease_config *config,
		     uint32_t *restart, uint64_t *owed)
{
	char path[PATH_MAX], aside[PATH_MAX + 8], text[KL_STATE_MAX];
	struct kl_state last = {}, next = {};
	int err;

	if (snprintf(path, sizeof(path), "%s/%s.state", dir, node) >= (int)sizeof(path))
		return kl_fail(ENAMETOOLONG, "the path of the state directory is too long");

	err = kl_state_read(path, &last);
	if (err == -EBADMSG || err == -EPROTO) {
		if (!config->former_max_ttl)
			return kl_fail(
				-err, "%s: %s; start with --former-max-ttl T, %s", path,
				err == -EPROTO ? "written by a later klease" :
						 "the state file is corrupt",
				"where T is the highest max-ttl that this node has run with");
		/* A link, so that a crash here does not turn into a first start. */
		snprintf(aside, sizeof(aside), "%s.bad", path);
		unlink(aside);
		if (link(path, aside))
			return kl_fail_errno(aside);
		last = (struct kl_state){};
	} else if (err && err != -ENOENT) {
		return kl_fail(-err, "%s: %s", path, strerror(-err));
	}

	kl_state_now(&next);
	/* The previous run's drift bound is not known either, so assume the worst. */
	*owed = kl_quarantine(config->former_max_ttl, KLEASE_DRIFT_PPM_MAX);
	if (last.quarantine > *owed)
		*owed = last.quarantine;
	if (last.carried_over > *owed && !kl_carried_over_served(&last, &next))
		*owed = last.carried_over;

	*restart = last.restart + 1;
	next.restart = *restart;
	next.quarantine = kl_quarantine(config->max_ttl, config->drift_ppm);
	next.carried_over = *owed > next.quarantine ? *owed : 0;
	kl_state_format(&next, text);
	err = kl_write_file(path, text);
	return err ? kl_fail(-err, "cannot write %s: %s", path, strerror(-err)) : 0;
}
