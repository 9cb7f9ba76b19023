// SPDX-License-Identifier: GPL-2.0
/*
 * An operator with no patience, who edits before a change is over, goes back, stops
 * nodes, empties their disks, and starts or reloads them with any earlier file.
 *
 * One thing is ruled out, as in the manual: that nodes with no stored membership
 * are a majority of a list, and so take themselves for a new cluster.
 */
#include "sim.h"

static bool founds_a_cluster(u16 voters, u16 also_blank)
{
	unsigned int n, blank = 0;

	for (n = 0; n < 16; n++)
		blank += (voters & BIT(n)) && ((also_blank & BIT(n)) || machine_blank(n));
	return blank > hweight16(voters) / 2;
}

/* Add, remove or replace one voter. */
bool operator_edit(void)
{
	u16 last = sim.files[sim.nr_files - 1].voters, next;

	next = (last | (chance(66) ? BIT(draw(sim.nodes)) : 0)) &
	       ~(chance(66) ? BIT(draw(sim.nodes)) : 0);
	if (sim.two_files && !sim.healed)
		next = last == 0x7 ? 0xb : 0x7;
	if (!next || next == last || hweight16(next) > KLEASE_VOTERS_MAX ||
	    sim.nr_files >= (sim.healed ? FILES_MAX : FILES_MAX / 2) || founds_a_cluster(next, 0))
		return false;
	/* Its only voter could not be told of the next. */
	if (sim.voters_only && !(next & last))
		return false;
	sim.files[sim.nr_files++] = (struct file){ next, sim.voters_only ? 0 : ~next, 0 };
	return true;
}

static void wipe(unsigned int n)
{
	unsigned int file, other;

	for (other = 0; other < kl_min(sim.nodes, 16); other++)
		if (other != n && machine_blank(other))
			return;
	for (file = 0; file < sim.nr_files; file++)
		if (n < 16 && founds_a_cluster(sim.files[file].voters, BIT(n)))
			return;
	memset(sim.node[n].disk, 0, DISK_LEN);
	totals.wipes++;
}

static unsigned int some_file(u32 percent_latest)
{
	return chance(percent_latest) ? sim.nr_files - 1 : draw(sim.nr_files);
}

/* If that is refused, the node stays down. */
void operator_start(unsigned int n, unsigned int file, u32 max_ttl_us)
{
	sim.node[n].stopped = true;
	if (file_lists(file, n))
		machine_start(n, file, max_ttl_us);
}

void operator_revive(unsigned int n, u32 max_ttl_us)
{
	if (!sim.healed && !getenv("TWO_FILES") && chance(8))
		wipe(n);
	operator_start(n, sim.healed || chance(70) ? sim.node[n].file : some_file(50), max_ttl_us);
	if (!sim.node[n].up)
		operator_start(n, some_file(50), max_ttl_us);
}

void operator_meddle(unsigned int n)
{
	struct node *node = &sim.node[n];

	if (!draw((sim.two_files ? 25 : 40) * sim.nodes))
		operator_edit();
	if (!node->up) {
		if (node->stopped && chance(15))
			operator_start(n, some_file(80), sim.max_ttl_us);
	} else if (!file_lists(sim.nr_files - 1, n) && chance(10)) {
		node_crash(n, true);
		node->stopped = true;
	} else if (node->file + 1U < sim.nr_files ? chance(15) : !draw(200)) {
		machine_reload(n, some_file(node->file + 1U < sim.nr_files ? 90 : 0), false);
	}
}
