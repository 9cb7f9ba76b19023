// SPDX-License-Identifier: GPL-2.0
/*
 * Usage: log-sim FIRST_SEED STEPS [STORY]
 *
 * The Paxos core of klease-log on up to 7 machines, of which 1 to 5 are the voters
 * at any time. In half of the seeds the lease is exclusive. In the others, any
 * number of nodes are told that they have it. Then the faults end: all requests
 * must be served, and the members must become the voters. With a story, that takes the
 * place of the random faults.
 */
#include "sim.h"

#define FAULTY_STEPS 12000
#define HEALTHY_STEPS 100000

static uint64_t beyond_help;

static bool all_served(void)
{
	const struct request *request;
	const struct node *node;

	if (sim.members != sim.voters)
		return false;
	for (node = nodes; node < nodes + sim.nodes; node++)
		if (!node->destroyed &&
		    (!node->disk.state.voter || node->paxos.state.chosen.index != sim.last_index ||
		     node->paxos.state.members.number != sim.number))
			return false;
	/* A node that skipped an entry, as it was long gone, cannot tell its client. */
	for (request = sim.requests; request < sim.requests + sim.nr_requests; request++)
		if (!request->acknowledged && !nodes[request->node].destroyed &&
		    (!request->slot || nodes[request->node].cache.slots[request->slot].kind))
			return false;
	return true;
}

static bool asks_for_lease(unsigned int n)
{
	return nodes[n].up && paxos_can_lead(&nodes[n].paxos);
}

static void recover(void)
{
	unsigned int i, leader = draw(sim.nodes);

	faults_heal();
	faults_give_lease(leader);
	for (i = 0; !all_served(); i++) {
		if (i == HEALTHY_STEPS) {
			require(faults_were_too_many(), "Progress");
			beyond_help++;
			return;
		}
		if (!asks_for_lease(leader)) {
			leader = draw(sim.nodes);
			faults_give_lease(leader);
		}
		faults_step();
	}
	for (i = 0; i < sim.nodes; i++)
		if (nodes[i].up)
			judge_size(i);
}

static void run(uint64_t seed, const char *story)
{
	unsigned int i, j, voters;

	memset(&sim, 0, sizeof(sim));
	sim.seed = seed;
	sim.random = seed;
	voters = draw(2) ? 3 : 1 + draw(5);
	sim.nodes = voters + draw(3);
	if (story)
		story = story_begin(story, &voters);
	sim.voters = BIT(voters) - 1;
	sim.members = sim.voters;
	sim.old_members = sim.voters;
	sim.exclusive = draw(2);
	sim.puts = draw(2) * draw(4);
	for (i = 0; i < sim.nodes; i++) {
		memset(&nodes[i], 0, offsetof(struct node, to));
		for (j = 0; j < NODES; j++)
			nodes[i].to[j].head = nodes[i].to[j].tail;
	}
	judge_reset();
	faults_choose();
	for (i = 0; i < sim.nodes; i++)
		node_start(i);
	if (story)
		story_play(story);
	for (i = 0; !story && i < FAULTY_STEPS; i++)
		faults_step();
	recover();
}

int main(int argc, char **argv)
{
	uint64_t first, seed, wanted;

	if (argc != 3 && argc != 4)
		return fputs("usage: log-sim FIRST_SEED STEPS [STORY]\n", stderr) < 0 ? 1 : 2;
	first = strtoull(argv[1], NULL, 10);
	wanted = strtoull(argv[2], NULL, 10);
	for (seed = first; counts.steps < wanted; seed++)
		run(seed, argv[3]);

#define SHOW(name) printf(" " #name " %" PRIu64, counts.name)
	printf("seeds %" PRIu64, seed - first);
	SHOW(steps);
	SHOW(acknowledged);
	SHOW(reads);
	SHOW(voids);
	SHOW(bases);
	SHOW(lost_disks);
	SHOW(backups);
	SHOW(rival_leaders);
	SHOW(joined);
	SHOW(left);
	SHOW(destroyed);
	SHOW(refusals);
	SHOW(fenced);
	SHOW(gaps);
	SHOW(gets);
	printf("\nbeyond_help %" PRIu64 "\n", beyond_help);
	return 0;
}
