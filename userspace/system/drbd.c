// SPDX-License-Identifier: GPL-2.0
/* The state comes from /proc/drbd, which takes no lock that an operation of DRBD could hold. */
#include "block.h"
#include "common/file.h"
#include "drbd.h"

#define DRBD_MAJOR 147
#define PROC_MAX (1 << 20)

/* The caller frees it. It is empty if the module is not loaded. */
static char *read_proc(void)
{
	char *text;
	size_t len;

	return kl_read_file("/proc/drbd", PROC_MAX, &text, &len) ? compose("%s", "") : text;
}

const char *drbd_version_problem(void)
{
	static char problem[128];
	char *text = read_proc(), version[32];
	bool loaded = sscanf(text, "version: %31s", version) == 1;

	free(text);
	if (!loaded || !strncmp(version, "8.4.", 4))
		return NULL;
	snprintf(problem, sizeof(problem), "DRBD %s is loaded, and klease works only with DRBD 8.4",
		 version);
	return problem;
}

static enum drbd_disk worse(enum drbd_disk so_far, const char *name)
{
	static const char *const names[] = { "", "Inconsistent", "Outdated", "Consistent",
					     "UpToDate" };
	enum drbd_disk disk = DRBD_UP_TO_DATE;

	while (disk && strcmp(name, names[disk]))
		disk--;
	return disk < so_far ? disk : so_far;
}

static bool is_connected(const char *connection)
{
	return is_one_of(connection,
			 ARGV("Connected", "StartingSyncS", "StartingSyncT", "WFBitMapS",
			      "WFBitMapT", "WFSyncUUID", "SyncSource", "SyncTarget", "PausedSyncS",
			      "PausedSyncT", "VerifyS", "VerifyT"));
}

/* @text is the part of one minor, from "cs:" on. */
static void add_volume(struct drbd_state *state, const char *text)
{
	char connection[32] = "", role[16] = "", peer_role[16] = "", disk[16] = "",
	     peer_disk[16] = "";
	const char *end = strstr(text + !!*text, "cs:") ?: strchr(text, '\0');
	const char *pending = strstr(text, " pe:"), *progress = strstr(text, "sync'ed:");
	char flags[4] = "";
	int percent;

	/* The flags follow a space, the protocol's letter or a space, and another space. */
	state->configured &= sscanf(text, "cs:%31s ro:%15[^/]/%15s ds:%15[^/]/%15s%*3c%1c",
				    connection, role, peer_role, disk, peer_disk, flags) == 6;
	state->standalone |= !strcmp(connection, "StandAlone");
	state->connected &= is_connected(connection);
	state->primary |= !strcmp(role, "Primary");
	state->peer_primary |= !strcmp(peer_role, "Primary");
	state->frozen |= *flags == 's';
	state->waits_for_peer |= pending && pending < end && pending[4] != '0';
	state->disk = worse(state->disk, disk);
	state->peer_disk = worse(state->peer_disk, peer_disk);
	if (progress && progress < end && sscanf(progress, "sync'ed:%d", &percent) == 1 &&
	    (state->resynced < 0 || percent < state->resynced))
		state->resynced = percent;
}

void drbd_read_state(const struct drbd_resource *resource, struct drbd_state *state)
{
	char *text = read_proc(), head[32];
	const char *found;
	unsigned int i;

	*state = (struct drbd_state){ .configured = true,
				      .connected = true,
				      .disk = DRBD_UP_TO_DATE,
				      .peer_disk = DRBD_UP_TO_DATE,
				      .resynced = -1 };
	for (i = 0; i < resource->volumes || !i; i++) {
		snprintf(head, sizeof(head), "\n%2u: ", resource->minors[i]);
		found = resource->volumes ? strstr(text, head) : NULL;
		add_volume(state, found ? found + strlen(head) : "");
	}
	free(text);
}

static int is_drbd(dev_t device, void *unused)
{
	return major(device) == DRBD_MAJOR || block_each_slave(device, is_drbd, NULL);
}

/* Is @device a DRBD device, or stacked on one? */
bool drbd_lies_under(dev_t device)
{
	return device && is_drbd(device, NULL);
}
