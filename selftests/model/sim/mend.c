// SPDX-License-Identifier: GPL-2.0
/* The operator after the faults, who does what the manual says and expects it to work. */
#include "sim.h"

/* In units of max-ttl. */
#define SETTLING 16
#define MENDING 200

static const struct kl_membership *latest_membership(void)
{
	const struct kl_membership *latest = NULL, *its;
	unsigned int n;

	for (n = 0; n < sim.nodes; n++) {
		its = kl_membership(&sim.node[n].roster);
		if (!latest || its->number > latest->number)
			latest = its;
	}
	return latest;
}

/* The voters that `klease status` shows on the node that knows best. */
static u16 agreed_voters(void)
{
	const struct kl_list *list = &latest_membership()->voters;
	unsigned int n;
	u16 voters = 0;

	for (n = 0; n < kl_min(sim.nodes, 16); n++)
		if (sim.node[n].roster.host &&
		    kl_list_find(list, sim.node[n].roster.core.self.node) >= 0)
			voters |= BIT(n);
	return voters;
}

/* A new node that @file does not list yet waits for the operator, and not for its turn. */
static void excuse_strangers(unsigned int file)
{
	unsigned int n, l;

	for (n = 0; n < sim.nodes; n++)
		for (l = 0; l < sim.leases && !file_lists(file, n); l++)
			if (sim.node[n].leases[l].waiting_since)
				sim.node[n].leases[l].waiting_since = sim.now;
}

void mend_node(unsigned int n)
{
	struct node *node = &sim.node[n];
	unsigned int file = sim.nr_files - 1;

	if (node->up && node->file != file)
		excuse_strangers(node->file);
	if (!node->up)
		operator_start(n, file, sim.max_ttl_us);
	else if (node->file != file && chance(30) && machine_reload(n, file, false) &&
		 sim.settled_at == KL_NEVER && chance(10))
		node_crash(n, true);
}

static bool mended(void)
{
	unsigned int n, file = sim.nr_files - 1;

	for (n = 0; n < sim.nodes; n++) {
		const struct kl_roster *roster = &sim.node[n].roster;

		if (file_lists(file, n) &&
		    (!sim.node[n].up || sim.node[n].file != file || roster->change ||
		     !roster->votes || roster->core.stance.accepted.round ||
		     kl_membership(roster)->number != latest_membership()->number))
			return false;
	}
	return true;
}

/* A voter that has lost its disk may have to hear from one that was removed meanwhile. */
static void start_former_voters(void)
{
	unsigned int n, file;

	for (n = 0; n < sim.nodes; n++) {
		for (file = sim.nr_files; file-- && !sim.node[n].up;)
			operator_start(n, file, sim.max_ttl_us);
	}
}

static void await_mended(bool may_edit)
{
	u64 end = sim.now + MENDING * max_ttl();
	u16 voters, differ;
	unsigned int n;

	while (!mended()) {
		if (sim.now > end)
			fail("a change of voters does not end", 0, 0);
		if (may_edit && sim.now > end - MENDING / 2 * max_ttl())
			start_former_voters();
		voters = agreed_voters();
		differ = voters ^ sim.files[sim.nr_files - 1].voters;
		/* A file with the agreed voters, less one if they are ten. */
		if (may_edit && sim.changes &&
		    hweight16(differ) > (hweight16(voters) == KL_LIST_MAX)) {
			voters &= hweight16(voters) == KL_LIST_MAX ? voters - 1 : voters;
			if (sim.nr_files == FILES_MAX)
				fail("the voters do not come to rest", 0, 0);
			sim.files[sim.nr_files++] =
				(struct file){ voters, sim.voters_only ? 0 : ~voters, 0 };
			run_until(sim.now + SETTLING * max_ttl());
		}
		run_until(sim.now + max_ttl());
	}
	for (n = 0; n < sim.nodes; n++) {
		if (sim.node[n].up && !file_lists(sim.nr_files - 1, n)) {
			node_crash(n, true);
			sim.node[n].stopped = true;
		}
	}
}

/* First what the faults left undone; then changes that must cost no lease. */
bool mend_cluster(void)
{
	int changes, tries;

	await_mended(true);
	run_until(sim.now + SETTLING * max_ttl());
	sim.settled_at = sim.now;
	for (changes = tries = 0; sim.changes && changes < 2 && tries < 10; tries++) {
		if (operator_edit()) {
			await_mended(false);
			changes++;
		}
	}
	return true;
}
