// SPDX-License-Identifier: GPL-2.0
/* The operator after the faults, who does what the manual says and expects it to work. */
#include "sim.h"

/* In units of max-ttl. */
#define SETTLING 16
#define MENDING 200

/* The node that has the latest membership. */
static unsigned int best_informed(void)
{
	unsigned int n, best = 0;

	for (n = 1; n < sim.nodes; n++)
		if (kl_membership(&sim.node[n].roster)->number >
		    kl_membership(&sim.node[best].roster)->number)
			best = n;
	return best;
}

static void excuse_wait(unsigned int n)
{
	unsigned int l;

	for (l = 0; l < sim.leases; l++)
		if (sim.node[n].leases[l].waiting_since)
			sim.node[n].leases[l].waiting_since = sim.now;
}

/* A new node that @file does not list yet waits for the operator, and not for its turn. */
static void excuse_strangers(unsigned int file)
{
	unsigned int n;

	for (n = 0; n < sim.nodes; n++)
		if (!file_lists(file, n))
			excuse_wait(n);
}

void mend_node(unsigned int n)
{
	struct node *node = &sim.node[n];
	unsigned int file = sim.nr_files - 1;

	/* It holds nothing until the change has ended, which await_mended() limits. */
	if (node->up && kl_voters_awaits(&node->roster) == KLEASE_AWAITS_AGREEMENT)
		excuse_wait(n);
	if (node->up && node->file != file)
		excuse_strangers(node->file);
	if (!node->up)
		operator_start(n, file, sim.max_ttl_us);
	else if (node->file != file && chance(30) && machine_reload(n, file, NULL) &&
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
		     !roster->votes || roster->core.vote.accepted.round ||
		     kl_membership(roster)->number !=
			     kl_membership(&sim.node[best_informed()].roster)->number))
			return false;
	}
	return true;
}

/*
 * If the file does not get through, as when too many of the agreed voters have been left out
 * of it, the operator lists those as non-voters, as `klease status` advises.
 */
static void await_mended(bool may_edit)
{
	u64 end = sim.now + MENDING * max_ttl();
	struct file *file = &sim.files[sim.nr_files - 1];
	bool recovered = false;
	const u16 none = 0;
	unsigned int n;

	while (!mended()) {
		if (sim.now > end)
			fail("a change of voters does not end", 0, 0);
		if (may_edit && !file->non_voters && sim.now > end - MENDING * 3 / 4 * max_ttl()) {
			sim.files[sim.nr_files++] = (struct file){ file->voters, ~file->voters, 0 };
			sim.voters_only = false;
			file++;
		}
		/* Half of the voters have lost their votes during a change. All are there. */
		if (may_edit && sim.now > end - MENDING / 4 * max_ttl() && !recovered)
			recovered = !machine_reload(__builtin_ctz(file->voters), sim.nr_files - 1,
						    &none);
		run_until(sim.now + max_ttl());
	}
	for (n = 0; n < sim.nodes; n++) {
		if (sim.node[n].up && !file_lists(sim.nr_files - 1, n)) {
			node_crash(n, true);
			sim.node[n].stopped = true;
		}
	}
}

/* What the faults left undone, and then what a slip has. */
void mend_cluster(void)
{
	await_mended(true);
	if (sim.changes) {
		/* What the faults have left on the wire and in the disks ends first. */
		run_until(sim.now + 4 * max_ttl());
		slip();
		await_mended(true);
	}
}

void mend_change_without_loss(void)
{
	int changes, tries;

	run_until(sim.now + SETTLING * max_ttl());
	sim.settled_at = sim.now;
	for (changes = tries = 0; sim.changes && changes < 2 && tries < 10; tries++) {
		if (operator_edit()) {
			await_mended(false);
			changes++;
		}
	}
}
