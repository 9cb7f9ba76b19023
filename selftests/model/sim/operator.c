// SPDX-License-Identifier: GPL-2.0
/*
 * An operator with no patience, who edits before a change is over, goes back, stops
 * nodes, empties their disks, and starts or reloads them with any earlier file.
 *
 * The network may be broken meanwhile, so the operator keeps to what guarantees.md assumes for
 * that: no node runs with a file whose voters all have nothing stored, and the nodes that have
 * lost their disks are no majority of any membership. slips.c goes beyond that.
 */
#include "sim.h"

static bool founds_a_cluster(unsigned int file, u16 also_blank)
{
	bool first_start = !file && !(sim.files[file].voters & also_blank);
	unsigned int n;

	for_each_node(n, sim.files[file].voters & ~also_blank) {
		if (!machine_blank(n))
			return false;
		first_start &= !sim.node[n].wiped;
	}
	return !first_start;
}

/* A new file with these voters. */
bool operator_write(u16 voters)
{
	if (!voters || hweight16(voters) > KLEASE_VOTERS_MAX ||
	    sim.nr_files >= (sim.healed ? FILES_MAX : FILES_MAX / 2))
		return false;
	sim.files[sim.nr_files] = (struct file){ voters, sim.voters_only ? 0 : ~voters, 0 };
	if (founds_a_cluster(sim.nr_files, 0))
		return false;
	sim.nr_files++;
	return true;
}

/* Add, remove or replace one voter, or now and then several. */
bool operator_edit(void)
{
	u16 last = sim.files[sim.nr_files - 1].voters, next = last;

	do
		next = (next | (chance(66) ? BIT(draw(sim.nodes)) : 0)) &
		       ~(chance(66) ? BIT(draw(sim.nodes)) : 0);
	while (chance(35));
	if (sim.two_files && !sim.healed)
		next = last == 0x7 ? 0xb : 0x7;
	/* A node that joins must have the addresses of half of the voters. */
	if (sim.voters_only && sim.healed && 2 * hweight16(next & last) < hweight16(last))
		return false;
	return next != last && operator_write(next);
}

/* Empties the disk of @n, which is off, if the assumptions allow that. */
bool operator_wipe(unsigned int n)
{
	u16 wiped = n < 16 ? BIT(n) : 0;
	unsigned int i;

	for (i = 0; i < sim.nodes; i++) {
		if ((sim.node[i].up && founds_a_cluster(sim.node[i].file, wiped)) ||
		    (!i && founds_a_cluster(sim.nr_files - 1, wiped)))
			return false;
	}
	for (i = 0; i < kl_min(sim.nodes, 16); i++)
		wiped |= sim.node[i].wiped ? BIT(i) : 0;
	for (i = 0; i < sim.nr_memberships; i++)
		if (hweight16(sim.memberships[i] & wiped) > hweight16(sim.memberships[i]) / 2)
			return false;
	machine_wipe(n);
	return true;
}

static unsigned int some_file(u32 percent_latest)
{
	return chance(percent_latest) ? sim.nr_files - 1 : draw(sim.nr_files);
}

/* If that is refused, the node stays down. */
void operator_start(unsigned int n, unsigned int file, u32 max_ttl_us)
{
	sim.node[n].stopped = true;
	if (file_lists(file, n) && !founds_a_cluster(file, 0))
		machine_start(n, file, max_ttl_us);
}

void operator_revive(unsigned int n, u32 max_ttl_us)
{
	if (!sim.healed && sim.nr_memberships && chance(12))
		operator_wipe(n);
	operator_start(n, sim.healed || chance(70) ? sim.node[n].file : some_file(50), max_ttl_us);
	if (!sim.node[n].up)
		operator_start(n, some_file(50), max_ttl_us);
}

void operator_meddle(unsigned int n)
{
	struct node *node = &sim.node[n];
	unsigned int file;

	if (!draw((sim.two_files ? 25 : 40) * sim.nodes))
		operator_edit();
	if (!node->up) {
		if (node->stopped && chance(15))
			operator_start(n, some_file(80), sim.max_ttl_us);
	} else if (!file_lists(sim.nr_files - 1, n) && chance(10)) {
		node_crash(n, true);
		node->stopped = true;
	} else if (node->file + 1U < sim.nr_files ? chance(15) : !draw(200)) {
		file = some_file(node->file + 1U < sim.nr_files ? 90 : 0);
		if (!founds_a_cluster(file, 0))
			machine_reload(n, file, NULL);
	}
}
