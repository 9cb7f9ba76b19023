// SPDX-License-Identifier: LGPL-2.1-or-later
/*
 * NODE.membership, in which a node keeps the voters that its cluster has agreed on. The
 * node itself reads and writes it.
 *
 * The legacy format has NODE.voters with the settled voters, and NODE.next with those of a change
 * under way, each in the form of a configuration. These files are read until the node has stored a
 * membership, and then removed.
 */
#include <fcntl.h>
#include <limits.h>
#include <sys/file.h>
#include <sys/stat.h>

#include "config.h"

static const char *const kl_legacy_suffixes[] = { "voters", "next" };

static char *kl_voters_path(char *path, const char *dir, const char *node, const char *suffix)
{
	snprintf(path, PATH_MAX, "%s/%s.%s", dir, node, suffix);
	return path;
}

/*
 * Returns a descriptor. Its lock covers all the files of @node, and lasts while the node has the
 * file open. Anyone who can open a file can lock it, so only the owner may open this file.
 */
int kl_membership_open(const char *dir, const char *node)
{
	char path[PATH_MAX];
	int fd, err;

	fd = open(kl_voters_path(path, dir, node, "membership"),
		  O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
	if (fd < 0)
		return kl_fail_errno(path);
	/* A copy from a backup may have another mode. Not every file system has modes. */
	fchmod(fd, 0600);
	if (flock(fd, LOCK_EX | LOCK_NB) && errno == EWOULDBLOCK)
		err = kl_fail(EBUSY, "%s: a running node has this file; give each its own %s", path,
			      "state directory");
	else
		err = kl_sync_parent(path) ? kl_fail_errno(dir) : 0;
	if (!err)
		return fd;
	close(fd);
	return err;
}

bool kl_membership_stored(int fd)
{
	struct stat st;

	return !fstat(fd, &st) && st.st_size;
}

/* Adds the file and the remedy to a refusal of what is stored. */
int kl_membership_explain(int err, const char *dir, const char *node)
{
	char path[PATH_MAX];

	if (err != -EBADMSG && err != -EPROTO)
		return err;
	return kl_fail(-err, "%s: %s; move it away, and the node learns the voters from its peers",
		       kl_voters_path(path, dir, node, "membership"), klease_error());
}

static bool kl_voters_same(const struct klease_config *a, const struct klease_config *b)
{
	unsigned int i;

	for (i = 0; a->voters == b->voters && i < a->voters; i++)
		if (strcmp(a->nodes[i].name, b->nodes[i].name))
			return false;
	return a->voters == b->voters;
}

/*
 * Sets *@legacy, which the caller frees, to a voter list in the legacy format, preferring a list
 * that differs from @config. Sets NULL if there is no list, or if @store, the membership file, has
 * replaced the lists.
 */
int kl_legacy_voters_load(const char *dir, const char *node, int store,
			  const struct klease_config *config, struct klease_config **legacy)
{
	struct klease_config *found;
	char path[PATH_MAX], first;
	unsigned int i;

	*legacy = NULL;
	/* The first copy is written last. Without it, the file may be a torn first write. */
	if (pread(store, &first, 1, 0) == 1 && first)
		return 0;
	for (i = 0; i < ARRAY_SIZE(kl_legacy_suffixes); i++) {
		found = klease_config_load(kl_voters_path(path, dir, node, kl_legacy_suffixes[i]));
		/* With --former-max-ttl, the operator knows that the state is damaged. */
		if (!found && errno != ENOENT && !config->former_max_ttl)
			return kl_fail(errno, "%s; remove that file if no change of voters is %s",
				       klease_error(), "under way");
		/* Without the settled voters, the next ones show nothing. */
		if (!found || strcmp(found->cluster, config->cluster) ||
		    (i && kl_voters_same(found, config))) {
			klease_config_free(found);
			continue;
		}
		klease_config_free(*legacy);
		*legacy = found;
	}
	return 0;
}

void kl_legacy_voters_remove(const char *dir, const char *node)
{
	char path[PATH_MAX];
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(kl_legacy_suffixes); i++)
		unlink(kl_voters_path(path, dir, node, kl_legacy_suffixes[i]));
}
