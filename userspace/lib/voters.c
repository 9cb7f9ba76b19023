// SPDX-License-Identifier: LGPL-2.1-or-later
/*
 * The voters that a node has run with, kept as configuration files: NODE.voters
 * has the last that were settled, and NODE.next those of a change under way.
 *
 * A node that stopped within a change starts within it. So does one whose list
 * has had one of an odd number of voters replaced while it was down, for a
 * majority of the new list can then miss one of the old.
 */
#include <limits.h>

#include "internal.h"

struct kl_record_paths {
	char settled[PATH_MAX];
	char next[PATH_MAX];
};

static void kl_voters_paths(struct kl_record_paths *paths, const char *dir, const char *node)
{
	snprintf(paths->settled, PATH_MAX, "%s/%s.voters", dir, node);
	snprintf(paths->next, PATH_MAX, "%s/%s.next", dir, node);
}

static int kl_voters_write(int dir_fd, const char *path, const struct klease_config *config)
{
	char text[4096];
	FILE *out = fmemopen(text, sizeof(text), "w");
	unsigned int i;

	if (!out)
		return kl_fail_errno(path);
	fprintf(out,
		"# Kept by klease.\n[cluster]\nversion = 1\nname = %s\nkey-file = -\n[nodes]\n",
		config->cluster);
	for (i = 0; i < config->voters; i++)
		kl_entry_print(out, config->family, &config->members[i]);
	fclose(out);
	return kl_write_file(dir_fd, path, text, strlen(text));
}

/* How many voters of @a are not those of @b. */
static unsigned int kl_voters_only_in(const struct klease_config *a, const struct klease_config *b)
{
	unsigned int i, j, missing = a->voters;

	for (i = 0; i < a->voters; i++)
		for (j = 0; j < b->voters; j++)
			missing -= !strcmp(a->members[i].name, b->members[j].name);
	return missing;
}

static bool kl_voters_same(const struct klease_config *a, const struct klease_config *b)
{
	return a->voters == b->voters && !kl_voters_only_in(a, b);
}

static bool kl_voters_may_miss(const struct klease_config *a, const struct klease_config *b)
{
	return !strcmp(a->cluster, b->cluster) && a->family == b->family &&
	       a->voters == b->voters && a->voters >= 3 && a->voters % 2 &&
	       kl_voters_only_in(a, b) == 1;
}

/* One who gives the former max-ttl has been told that the state is damaged. */
static int kl_voters_load(const char *path, const struct klease_config *config,
			  struct klease_config **loaded)
{
	*loaded = klease_config_load(path);
	if (*loaded || errno == ENOENT || config->former_max_ttl)
		return 0;
	return kl_fail(errno, "%s; remove that file if no change of voters is under way",
		       klease_error());
}

/* The change that NODE.next is about, if any, is complete. */
int kl_voters_settle(int dir_fd, const char *dir, const char *node)
{
	struct kl_record_paths paths;

	kl_voters_paths(&paths, dir, node);
	if (rename(paths.next, paths.settled))
		return errno == ENOENT ? 0 : kl_fail_errno(paths.next);
	return fsync(dir_fd) ? kl_fail_errno(dir) : 0;
}

/* The node runs with @config, or is about to; it is @changing if it is not there yet. */
int kl_voters_record(int dir_fd, const char *dir, const char *node,
		     const struct klease_config *config, bool changing)
{
	struct kl_record_paths paths;
	struct klease_config *next;
	int err = 0;

	kl_voters_paths(&paths, dir, node);
	next = klease_config_load(paths.next);
	if (next && changing && !kl_voters_same(next, config))
		err = kl_voters_settle(dir_fd, dir, node);
	klease_config_free(next);
	if (!changing)
		unlink(paths.next);
	return err ?: kl_voters_write(dir_fd, changing ? paths.next : paths.settled, config);
}

/* Before a start. Sets *@former, which the caller frees, if it starts within a change. */
int kl_voters_recall(int dir_fd, const char *dir, const char *node,
		     const struct klease_config *config, struct klease_config **former)
{
	struct klease_config *settled = NULL, *next = NULL;
	struct kl_record_paths paths;
	int err;

	kl_voters_paths(&paths, dir, node);
	*former = NULL;
	err = kl_voters_load(paths.settled, config, &settled) ?:
		      kl_voters_load(paths.next, config, &next);
	if (!err && next && !kl_voters_same(next, config))
		err = kl_fail(EINVAL, "%s: this node had begun to change to the voters in %s; %s",
			      config->path, paths.next,
			      "start it with those, or if every node is stopped, remove that file");

	if (!err && settled && !kl_voters_same(settled, config) &&
	    (next ? settled->family == config->family : kl_voters_may_miss(settled, config)))
		*former = settled;
	else
		klease_config_free(settled);
	klease_config_free(next);
	return err ?: kl_voters_record(dir_fd, dir, node, config, *former);
}
