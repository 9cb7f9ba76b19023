// SPDX-License-Identifier: GPL-2.0
/* The faults, and the operator who changes the voters. Each seed has a mix of its own. */
#include "sim.h"

#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))

static struct members founders;

static unsigned int count(unsigned int set)
{
	return __builtin_popcount(set);
}

/* Those that cannot vote, and will not by being switched on. */
static unsigned int casualties(void)
{
	unsigned int n, set = 0;

	for (n = 0; n < sim.nodes; n++)
		if (nodes[n].destroyed || !nodes[n].disk.state.voter)
			set |= BIT(n);
	return set;
}

/* Those that have the latest members on disk. */
static unsigned int informed(void)
{
	unsigned int n, set = 0;

	for (n = 0; n < sim.nodes; n++)
		if (nodes[n].disk.state.members.number == sim.number)
			set |= BIT(n);
	return set;
}

/* Fills @sets with the members that are or may yet be needed, and returns how many there are. */
static unsigned int sets_in_play(unsigned int *sets)
{
	unsigned int n, found = 0;
	uint64_t slot;

	sets[found++] = sim.members;
	if (count(sim.members & informed() & ~casualties()) <= count(sim.members) / 2)
		sets[found++] = sim.old_members;
	for (n = 0; n < sim.nodes; n++) {
		for (slot = sim.last_chosen + 1; slot <= nodes[n].paxos.state.last; slot++) {
			if (nodes[n].cache.slots[slot].kind == ENTRY_MEMBERS) {
				sets[found++] = set_of(nodes[n].cache.slots[slot].data);
				break;
			}
		}
	}
	return found;
}

/* Would the loss of @n be the only one among any members that it belongs to, of @least or more? */
static bool can_spare(unsigned int n, unsigned int least)
{
	unsigned int sets[2 + NODES], i, found = sets_in_play(sets);

	for (i = 0; i < found; i++)
		if ((sets[i] & BIT(n)) &&
		    (count(sets[i]) < least || (sets[i] & casualties() & ~BIT(n))))
			return false;
	return !nodes[n].destroyed;
}

/* A leader may choose members by what it knew before a loss. Then only safety is judged. */
bool faults_were_too_many(void)
{
	unsigned int sets[2 + NODES], i, n, found = sets_in_play(sets);

	for (i = 0; i < found; i++) {
		unsigned int lost = sets[i] & casualties(), spare = 2;

		for (n = 0; n < sim.nodes; n++)
			spare += (lost & BIT(n)) && nodes[n].destroyed;
		if (lost && sim.last_chosen && (count(lost) > 1 || count(sets[i]) < spare))
			return true;
	}
	return false;
}

/* The server has a blank node take up the promise of the first peer that it meets. */
static void make_blank(unsigned int n)
{
	struct paxos_state *state = &nodes[n].disk.state;
	unsigned int i;

	node_power_off(n);
	state->voter = false;
	for (i = 0; i < sim.nodes; i++)
		if (nodes[i].disk.state.promised && !state->promised)
			state->promised = 1;
}

static void empty_disk(struct disk *disk)
{
	memset(disk, 0, sizeof(*disk));
	disk->state.base_members = founders;
	disk->state.members = founders;
}

void faults_empty_disk(unsigned int n)
{
	empty_disk(&nodes[n].disk);
	make_blank(n);
	counts.lost_disks++;
}

static void lose_disk(unsigned int n)
{
	if (!can_spare(n, 2))
		return;
	faults_empty_disk(n);
	if (draw(2))
		node_start(n);
}

/* A store from a backup, which the first peer notices. */
static void use_backup(unsigned int n)
{
	if (draw(2)) {
		nodes[n].backup = nodes[n].disk;
	} else if (can_spare(n, 2)) {
		nodes[n].disk = nodes[n].backup;
		make_blank(n);
		counts.backups++;
	}
}

/* For good, and while no change is under way. The operator then takes it out of the voters. */
static void destroy(unsigned int n)
{
	unsigned int sets[2 + NODES], i, left = 0;

	for (i = 0; i < sim.nodes; i++)
		left += !nodes[i].destroyed;
	if (left < 4 || sim.voters == BIT(n) || !can_spare(n, 3) || sets_in_play(sets) > 1 ||
	    (sim.members & ~informed()))
		return;
	node_power_off(n);
	for (i = 0; i < sim.nodes; i++)
		node_connect(n, i, false);
	nodes[n].destroyed = true;
	sim.voters &= ~BIT(n);
	counts.destroyed++;
}

/* The log may be several of these steps behind. */
static void change_voters(unsigned int n)
{
	unsigned int voters = sim.voters ^ BIT(n);

	if (voters && count(voters) <= 5 && !nodes[n].destroyed)
		sim.voters = voters;
}

void faults_give_lease(unsigned int n)
{
	unsigned int i;

	for (i = 0; i < sim.nodes; i++)
		if (sim.exclusive || sim.healed || !draw(4))
			nodes[i].lease = 0;
	nodes[n].lease = nodes[n].up ? ++sim.tenures : 0;
}

/* Mostly to a node that asks for it. */
static void move_lease(unsigned int n)
{
	unsigned int tries;

	for (tries = draw(8); tries && !(nodes[n].up && paxos_can_lead(&nodes[n].paxos)); tries--)
		n = draw(sim.nodes);
	faults_give_lease(n);
}

static uint64_t some_time_later(void)
{
	return sim.step + draw(draw(3) ? 400 : 3000);
}

static void break_connection(unsigned int n)
{
	node_connect(n, draw(sim.nodes), false);
}

static void cut_off(unsigned int n)
{
	unsigned int i;

	for (i = 0; i < sim.nodes; i++)
		node_connect(n, i, false);
	nodes[n].cut_off_until = some_time_later();
}

static void stall(unsigned int n)
{
	nodes[n].stalled_until = some_time_later();
}

/* Its messages, or those to it, are held up for a long time, and no one notices. */
static void delay(unsigned int n)
{
	unsigned int i, way = draw(3);

	for (i = 0; i < sim.nodes; i++) {
		if (draw(3) && way != 1)
			nodes[n].deaf_until[i] = some_time_later();
		if (draw(3) && way != 2)
			nodes[i].deaf_until[n] = some_time_later();
	}
}

static void fill_disk(unsigned int n)
{
	nodes[n].full = !draw(3);
	nodes[n].no_room = nodes[n].full && draw(2);
}

static void mend(unsigned int n)
{
	unsigned int i;

	if (nodes[n].destroyed || sim.step < nodes[n].cut_off_until)
		return;
	if (!nodes[n].up)
		node_start(n);
	for (i = 0; i < sim.nodes; i++)
		if (!sim.connected[n][i] && sim.step >= nodes[i].cut_off_until && draw(4))
			node_connect(n, i, true);
}

static struct fault {
	void (*happen)(unsigned int n);
	unsigned int least, most; /* of its weight */
	unsigned int weight;
} faults[] = {
	{ .happen = mend, .least = 60, .most = 60 },
	{ .happen = move_lease, .least = 4, .most = 24 },
	{ .happen = change_voters, .most = 24 },
	{ .happen = break_connection, .most = 24 },
	{ .happen = node_power_off, .most = 8 },
	{ .happen = lose_disk, .most = 16 },
	{ .happen = use_backup, .most = 4 },
	{ .happen = destroy, .most = 1 },
	{ .happen = cut_off, .most = 4 },
	{ .happen = stall, .most = 4 },
	{ .happen = delay, .most = 6 },
	{ .happen = fill_disk, .most = 3 },
};
static unsigned int all_weights;

/* Also makes the disks. */
void faults_choose(void)
{
	struct fault *fault;
	unsigned int n;

	all_weights = 0;
	for (fault = faults; fault < faults + ARRAY_SIZE(faults); fault++) {
		fault->weight = fault->least + (draw(4) ? draw(fault->most - fault->least + 1) : 0);
		all_weights += fault->weight;
	}
	node_name_all(sim.voters, &founders);
	for (n = 0; n < sim.nodes; n++) {
		empty_disk(&nodes[n].disk);
		empty_disk(&nodes[n].backup);
	}
}

static void one_fault(unsigned int n)
{
	unsigned int at = draw(all_weights);
	const struct fault *fault = faults;

	for (; at >= fault->weight; fault++)
		at -= fault->weight;
	fault->happen(n);
}

/* A change of members draws faults to the node that has just made it. */
void faults_step(void)
{
	unsigned int n = draw(sim.nodes), i;

	/* Nothing reaches a run that is over, and a full queue is a broken connection. */
	for (i = 0; i < sim.nodes; i++) {
		if (!sim.connected[i][n] && nodes[i].up)
			nodes[i].to[n].head = nodes[i].to[n].tail;
		if (nodes[n].to[i].tail - nodes[n].to[i].head > QUEUE / 2)
			node_connect(n, i, false);
	}
	if (!sim.healed && !draw(25))
		one_fault(n);
	else if (nodes[n].up && sim.step >= nodes[n].stalled_until)
		node_round(n);

	if (sim.changing && !sim.healed && !draw(3)) {
		delay(draw(2) ? n : draw(sim.nodes));
		for (i = draw(4); i; i--)
			one_fault(draw(sim.nodes));
	}
	sim.changing = false;
	sim.step++;
	counts.steps++;
}

void faults_heal(void)
{
	unsigned int a, b;

	sim.healed = true;
	for (a = 0; a < sim.nodes; a++) {
		struct node *node = &nodes[a];

		node->full = false;
		node->no_room = false;
		node->stalled_until = 0;
		memset(node->deaf_until, 0, sizeof(node->deaf_until));
		if (!node->up && !node->destroyed)
			node_start(a);
	}
	for (a = 0; a < sim.nodes; a++)
		for (b = 0; b < a; b++)
			node_connect(a, b, true);
}
