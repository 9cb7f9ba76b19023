// SPDX-License-Identifier: GPL-2.0
/*
 * What an operator does to a cluster that has settled: reinstalls, backups, clones, recoveries.
 * Each is safe only within an assumption of guarantees.md, which the comment on it states.
 * Every node keeps asking for leases meanwhile, so a second cluster soon gives two owners.
 */
#include <stdio.h>

#include "sim.h"

static struct backup {
	u64 seed;
	u8 disk[DISK_LEN], file;
} backups[16];

void slip_back_up(unsigned int n)
{
	if (n >= 16 || machine_blank(n) || (backups[n].seed == sim.seed && !chance(1)))
		return;
	backups[n].seed = sim.seed;
	backups[n].file = sim.node[n].file;
	memcpy(backups[n].disk, sim.node[n].disk, DISK_LEN);
}

static void pass(u64 time)
{
	run_until(sim.now + time);
}

static u16 voters(void)
{
	return sim.files[sim.nr_files - 1].voters;
}

static u16 all_nodes(void)
{
	return BIT(sim.nodes) - 1;
}

static unsigned int one_of(u16 set)
{
	unsigned int n;

	do
		n = draw(16);
	while (!(set & BIT(n)));
	return n;
}

static void power_off(u16 set)
{
	unsigned int n;

	for_each_node(n, set) {
		if (sim.node[n].up)
			node_crash(n, false);
		sim.node[n].stopped = true;
	}
}

/* With @file or, if that lacks the node, with the last one before it that has it. */
static void start(unsigned int n, int file)
{
	while (file >= 0 && !file_lists(file, n))
		file--;
	if (file >= 0)
		machine_start(n, file, sim.max_ttl_us);
}

/* Those of @set that are off and have stored something boot with the file that they have. */
static void boot(u16 set)
{
	unsigned int n;

	for_each_node(n, set)
		if (!sim.node[n].up && !machine_blank(n))
			start(n, sim.node[n].file);
}

static void reload(u16 set)
{
	unsigned int n, file = sim.nr_files - 1;

	for_each_node(n, set) {
		if (sim.node[n].up)
			machine_reload(n, file, NULL);
		else
			operator_start(n, file, sim.max_ttl_us);
	}
}

static void heal(void)
{
	memset(sim.cut, 0, sizeof(sim.cut));
}

/*
 * A voter is reinstalled with any file that it has had, or restored from a backup, and the
 * old voters boot again. Another present voter must be able to reach it.
 */
static void go_back(void)
{
	unsigned int n = one_of(voters()), file = chance(50) ? 0 : draw(sim.nr_files);

	if (hweight16(voters()) < 2)
		return;
	power_off(BIT(n));
	pass(draw(16 * sim.heartbeat));
	if (backups[n].seed == sim.seed && chance(50)) {
		machine_restore(n, backups[n].disk);
		file = backups[n].file;
	} else {
		machine_wipe(n);
		totals.reinstalls++;
	}
	start(n, file);
	boot(all_nodes());
	pass(16 * sim.heartbeat + 8 * max_ttl());
}

/* A voter dies during a change, and boots much later. It then hears only one that lost its disk. */
static void die_in_a_change(void)
{
	unsigned int dead = one_of(voters()), wiped;
	u64 end = sim.now + 10 * max_ttl();

	if (!operator_write(voters() | BIT(draw(sim.nodes))))
		return;
	reload(all_nodes());
	while (sim.now < end && !sim.node[dead].roster.core.vote.accepted.round)
		pass(1);
	power_off(BIT(dead));
	if (!operator_write(all_nodes()))
		return;
	reload(all_nodes() & ~BIT(dead));
	pass(30 * max_ttl());

	wiped = one_of(all_nodes() & ~BIT(dead));
	power_off(BIT(wiped));
	operator_wipe(wiped);
	cut_links(BIT(dead) | BIT(wiped), ~(BIT(dead) | BIT(wiped)));
	operator_start(wiped, chance(50) ? sim.node[dead].file : sim.nr_files - 1U, sim.max_ttl_us);
	boot(BIT(dead));
	pass(16 * sim.heartbeat + 8 * max_ttl());
}

/* A copy of a voter runs at its address. There must be other voters, who hear each other. */
static void clone_a_voter(void)
{
	unsigned int n = one_of(voters()), twin = sim.nodes, round;

	if (hweight16(voters()) < 2)
		return;
	sim.nodes++;
	add_node(twin);
	machine_clone(twin, n);
	machine_start(twin, sim.node[n].file, sim.max_ttl_us);
	for (round = 0; round < 8; round++) {
		heal();
		cut_links(BIT(twin), ~voters() | draw(BIT(16)));
		cut_links(BIT(n), voters() & draw(BIT(16)));
		pass(draw(16 * sim.heartbeat + 4 * max_ttl()));
	}
	power_off(BIT(twin));
	machine_free(twin);
	sim.nodes--;
}

/* The @lost voters restart, which moves the tokens on, and may get a far higher max-ttl. */
static void before_the_loss(u16 lost, u16 survivors)
{
	u32 max_ttl_us = sim.max_ttl_us * (chance(50) ? 16 : 1);
	unsigned int n;

	/* The survivors must have heard of that max-ttl. */
	if (max_ttl_us == sim.max_ttl_us)
		cut_links(survivors, ~survivors);
	power_off(lost);
	pass(draw(2000 * KL_MS));
	for_each_node(n, lost)
		machine_start(n, sim.node[n].file, max_ttl_us);
	pass(24 * sim.heartbeat + kl_exclusion(max_ttl_us, sim.drift_ppm));
	cut_links(survivors, ~survivors);
	pass(8 * sim.heartbeat + 4 * max_ttl());
}

/* A majority is destroyed, and is replaced by empty machines once the others have recovered. */
static void lose_a_majority(void)
{
	unsigned int first = one_of(voters()), n;
	u16 lost = voters() & ~BIT(first), survivors;
	u64 end;

	while (hweight16(lost) > hweight16(voters()) / 2 + 1 && chance(70))
		lost &= ~BIT(one_of(lost));
	survivors = voters() & ~lost;
	if (!lost || !operator_write(survivors))
		return;
	before_the_loss(lost, survivors);
	power_off(lost);
	heal();
	for (end = sim.now + 100 * max_ttl(); machine_reload(first, sim.nr_files - 1, &lost);) {
		if (sim.now > end)
			fail("a recovery is refused", first, 0);
		pass(sim.heartbeat);
	}
	pass(8 * sim.heartbeat);
	reload(all_nodes() & ~lost);
	pass(8 * max_ttl());
	for_each_node(n, lost) {
		machine_wipe(n);
		sim.node[n].owed_until = 0;
	}
}

void slip(void)
{
	static void (*const slips[])(void) = { go_back, go_back, die_in_a_change, clone_a_voter,
					       lose_a_majority };
	unsigned int which = draw(5), n, l;

	if (tracing)
		printf("%llu %s %u\n", sim.now, __func__, which);
	sim.slipping = true;
	slips[which]();
	heal();
	sim.slipping = false;
	for (n = 0; n < sim.nodes; n++)
		for (l = 0; l < sim.leases; l++)
			schedule((struct event){ sim.now, .kind = CLIENT, .node = n, .lease = l });
}
