// SPDX-License-Identifier: GPL-2.0
/*
 * In place of machine.c, mend.c, pace.c and revoke.c: a node of release 0.2.1, whose hole the
 * simulator must find. The rules are that release's own kmod/core. What its library did with
 * NODE.voters and NODE.next is done here, on the first bytes of the simulated disk.
 */
#include <stdio.h>

#include "sim.h"

struct files {
	u16 settled, next; /* sets of voters; 0 for no file */
	bool started_closed; /* for the report */
};

static struct files *files_of(unsigned int n)
{
	return (struct files *)sim.node[n].disk;
}

static struct kl_table make_table(unsigned int file)
{
	struct kl_table table = { .peers = calloc(sim.nodes + KL_TABLE_SPARE,
						  sizeof(struct kl_peer)) };
	struct kl_member members[NODES_MAX];
	struct kl_refusal refusal;

	kl_table_fill(&table, &node_host, members, file_members(file, members), &refusal);
	return table;
}

/* A process stayed behind, and looked now and then whether the change had ended. */
static void look_later(unsigned int n)
{
	sim.node[n].written_at = sim.now + 1 + draw(max_ttl());
	schedule((struct event){ sim.node[n].written_at, .kind = WRITTEN, .node = n });
}

static void record(unsigned int n, u16 voters, bool changing)
{
	struct files *files = files_of(n);

	if (files->next && changing && files->next != voters)
		files->settled = files->next;
	files->next = changing ? voters : 0;
	if (changing)
		look_later(n);
	else
		files->settled = voters;
}

void machine_written(unsigned int n)
{
	struct files *files = files_of(n);

	sim.node[n].written_at = 0;
	if (sim.node[n].roster.core.view.stage)
		look_later(n);
	else if (chance(sim.power_cut_percent))
		node_crash(n, false);
	else if (files->next)
		record(n, files->next, false);
}

void machine_power_off(unsigned int n)
{
	sim.node[n].written_at = 0;
}

bool machine_blank(unsigned int n)
{
	return !files_of(n)->settled;
}

void machine_free(unsigned int n)
{
	free(sim.node[n].roster.table.peers);
	sim.node[n].roster.table.peers = NULL;
}

static bool may_miss(u16 a, u16 b)
{
	return hweight16(a) == hweight16(b) && hweight16(a) >= 3 && hweight16(a) % 2 &&
	       hweight16(a & ~b) == 1;
}

const char *machine_start(unsigned int n, unsigned int file, u32 max_ttl_us)
{
	struct kl_config config = node_config(n, file, max_ttl_us);
	u16 voters = sim.files[file].voters;
	struct kl_member former[NODES_MAX];
	struct files *files = files_of(n);
	struct kl_refusal refusal;
	unsigned int i, count = 0;
	struct kl_table table;

	if (files->next && files->next != voters)
		return "had begun to change";
	for (i = 0; files->settled != voters && i < sim.nr_files && !count; i++)
		if (sim.files[i].voters == files->settled &&
		    (files->next || may_miss(files->settled, voters)))
			count = file_members(i, former);

	table = make_table(file);
	if (kl_table_set_former(&table, &node_host, former, count, &refusal)) {
		free(table.peers);
		return refusal.why;
	}
	record(n, voters, count);
	files->started_closed = count;
	machine_free(n);
	kl_roster_start(&sim.node[n].roster, &node_host, &config, &table, clock_of(&sim.node[n]));
	node_started(n, file);
	return NULL;
}

const char *machine_reload(unsigned int n, unsigned int file, bool recover)
{
	struct node *node = &sim.node[n];
	struct kl_peer *old = node->roster.table.peers;
	struct kl_config config = node->roster.config;
	struct kl_table table = make_table(file);
	struct kl_refusal refusal;

	node_flush(n);
	if (kl_roster_reload(&node->roster, &config, &table, clock_of(node), &refusal)) {
		free(table.peers);
		return refusal.why;
	}
	free(old);
	node->file = file;
	record(n, sim.files[file].voters, node->roster.core.view.stage);
	kl_roster_review(&node->roster, clock_of(node));
	kl_roster_greet_all(&node->roster, clock_of(node), KL_HELLO_PING);
	return NULL;
}

void machine_describe(unsigned int n)
{
	const struct kl_view *view = &sim.node[n].roster.core.view;

	printf("%llu node %u: file %#x, stage %u, epoch %u%s\n", sim.now, n + 1,
	       sim.files[sim.node[n].file].voters, view->stage, view->epoch,
	       files_of(n)->started_closed ? ", started within a change" : "");
}

void mend_node(unsigned int n)
{
}

bool mend_cluster(void)
{
	return false;
}

void revocation_begin(unsigned int n, unsigned int l)
{
}

void revocation_judge(unsigned int n, unsigned int l, const struct kl_out *out)
{
}

void revocation_give_up(unsigned int n, unsigned int l)
{
}

void pace_tenure(struct kl_lease_state *state, const struct kl_out *out)
{
}

bool pace_reconnect(struct node *node, u64 now)
{
	return false;
}
