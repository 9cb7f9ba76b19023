// SPDX-License-Identifier: GPL-2.0
/*
 * Usage: replica-sim FIRST_SEED SEEDS
 *
 * The supervisors, which follow the rules, and the faults. A put takes effect at any later time,
 * also after its supervisor has died, and its answer comes later still. When the faults end, the
 * service must run again with both copies listed and equal, unless $SAFETY_ONLY is set.
 */
#include "sim.h"

#define FAULTY_STEPS 1500
#define HEALTHY_STEPS 5000
#define PUTS 8

struct put {
	uint64_t token; /* 0 for a free place */
	unsigned int node;
	unsigned int nodes; /* the record, with a bit for each node; 0 for a claim */
	bool awaited;
};

struct supervisor {
	bool alive, stalled;
	uint64_t token; /* of its tenure; 0 for none */
	struct holder holder;
	unsigned int answers;
};

static struct cluster {
	struct supervisor supervisor[2];
	unsigned int lease; /* the node, or NOBODY */
	uint64_t tokens;
	bool log_down, healed;
	unsigned int record;
	uint64_t highest;
	struct put puts[PUTS];
	unsigned int weights[9];
} c;

/* Between a set of nodes, and a record as node @n sees it. */
static unsigned int as_seen_by(unsigned int n, unsigned int nodes)
{
	return n ? (nodes >> 1 | nodes << 1) & 3 : nodes;
}

static void submit(unsigned int n, unsigned int nodes)
{
	struct put *put = c.puts;

	while (put->token && put < c.puts + PUTS - 1)
		put++;
	*put = (struct put){ c.supervisor[n].token, n, nodes, true };
}

static void end_tenure(unsigned int n)
{
	struct put *put;

	c.supervisor[n].token = 0;
	if (c.lease == n)
		c.lease = NOBODY;
	for (put = c.puts; put < c.puts + PUTS; put++)
		put->awaited &= put->node != n;
}

static void log_step(void)
{
	struct put *put = &c.puts[draw(draw(2) ? PUTS : 2)];

	if (c.log_down || !put->token || (!put->awaited && !c.healed && draw(8)))
		return;
	if (put->token >= c.highest) {
		c.highest = put->token;
		c.record = put->nodes ?: c.record;
		c.supervisor[put->node].answers += put->awaited;
	} else {
		counts.fenced++;
		if (put->awaited)
			end_tenure(put->node);
	}
	put->token = 0;
}

static void stand_by(unsigned int n)
{
	struct drbd *drbd = &sim.node[n].drbd;
	unsigned int record = as_seen_by(n, c.record);

	drbd_demote(n);
	if (c.log_down)
		return;
	if (replica_may_join(record, &drbd->sight, c.lease == !n || drbd->sight.peer_primary)) {
		drbd_attach(n);
		if (!drbd->listening)
			drbd->discards = replica_discards(record);
		drbd->listening = true;
	}
	if (c.lease == NOBODY && (!replica_judge(record, &drbd->sight, false) || !draw(20))) {
		c.lease = n;
		c.supervisor[n] = (struct supervisor){ .alive = true, .token = ++c.tokens };
	}
}

static void hold(unsigned int n)
{
	struct supervisor *s = &c.supervisor[n];
	struct drbd *drbd = &sim.node[n].drbd;

	if (s->answers || (s->holder.pending == DO_READ && !c.log_down)) {
		s->answers -= !!s->answers;
		replica_done(&s->holder, as_seen_by(n, c.record));
	}
	switch (replica_next(&s->holder, &drbd->sight)) {
	case DO_CLAIM:
		submit(n, 0);
		break;
	case DO_WRITE:
		submit(n, as_seen_by(n, s->holder.writing));
		break;
	case DO_DISCONNECT:
		drbd_disconnect(n);
		drbd->listening = false;
		break;
	case DO_PROMOTE:
		s->holder.promoted = drbd_promote(n);
		if (!s->holder.promoted && !draw(10))
			end_tenure(n);
		break;
	case DO_REFUSE:
		end_tenure(n);
		break;
	default:
		if (!s->holder.pending && drbd->sight.own != COPY_UP_TO_DATE)
			end_tenure(n);
	}
	if (s->token && drbd->handler && replica_may_resume(&s->holder))
		drbd->handler_allowed = true;
	drbd->listening |= s->holder.promoted;
	/* It notices late that the lease has gone, or that its writes hang. */
	if ((c.lease != n || (drbd->frozen && !drbd->handler)) && !draw(4))
		end_tenure(n);
}

/* The processes of the service keep the lease for a while. */
static void kill_supervisor(unsigned int n)
{
	unsigned int lease = c.lease;

	end_tenure(n);
	c.lease = lease;
	c.supervisor[n].alive = false;
}

static void mend(unsigned int n, unsigned int what)
{
	sim.link |= what == 0;
	c.log_down &= what != 1;
	sim.node[n].disk.broken &= what != 2;
	c.supervisor[n].stalled &= what != 3;
	sim.node[n].up |= what == 4;
	if (what == 5 && sim.node[n].up && !c.supervisor[n].alive) {
		end_tenure(n);
		c.supervisor[n] = (struct supervisor){ .alive = true };
	}
}

static void fault(unsigned int n)
{
	unsigned int kind = draw(9);

	if (draw(4) >= c.weights[kind])
		return;
	sim.link &= kind != 0;
	c.log_down |= kind == 1;
	c.supervisor[n].stalled |= kind == 2;
	if (kind == 3)
		drbd_fail_disk(n);
	if (kind == 4 || kind == 5)
		kill_supervisor(n);
	if (kind == 5)
		drbd_power_off(n);
	if (kind == 6 || (kind == 5 && c.lease == n))
		c.lease = NOBODY;
	if (kind == 7)
		end_tenure(n);
	/* The handler is killed. */
	if (kind == 8)
		sim.node[n].drbd.handler = false;
}

static void step(void)
{
	unsigned int n = draw(2), kind = draw(16);
	struct supervisor *s = &c.supervisor[n];
	struct drbd *drbd = &sim.node[n].drbd;

	counts.steps++;
	if (kind < 1 && !c.healed)
		fault(n);
	else if (kind < 3)
		mend(n, draw(6));
	else if (kind < 6)
		log_step();
	else if (kind < 8)
		drbd_step(n);
	else if (kind < 10 && drbd->handler && (drbd->handler_allowed || !s->token))
		drbd_end_handler(n);
	else if (kind < 11 && c.lease == n && !draw(2))
		drbd_write(n);
	else if (kind >= 11 && s->alive && !s->stalled)
		(s->token ? hold : stand_by)(n);
}

static bool is_whole(void)
{
	const struct drbd *a = &sim.node[0].drbd, *b = &sim.node[1].drbd;

	return c.record == 3 && c.lease != NOBODY && c.supervisor[c.lease].holder.promoted &&
	       a->sight.peer == COPY_UP_TO_DATE && b->sight.peer == COPY_UP_TO_DATE &&
	       !(sim.acknowledged & ~(sim.node[0].disk.data & sim.node[1].disk.data));
}

static void run(uint64_t seed, bool safety_only)
{
	unsigned int i;

	sim = (struct world){ .seed = seed, .random = seed, .link = true };
	c = (struct cluster){ .lease = NOBODY };
	for (i = 0; i < 9; i++)
		c.weights[i] = draw(2) * (1 + draw(4));
	for (i = 0; i < 2; i++)
		sim.node[i].disk = (struct disk){ .stored = COPY_UNPROVEN, .generation = 1 };
	for (i = 0; i < FAULTY_STEPS; i++)
		step();
	c.healed = true;
	for (i = 0; !is_whole() && !safety_only; i++) {
		require(i < HEALTHY_STEPS, "Progress");
		step();
	}
}

int main(int argc, char **argv)
{
	uint64_t first, seed;

	if (argc != 3)
		return fputs("usage: replica-sim FIRST_SEED SEEDS\n", stderr) < 0 ? 1 : 2;
	first = strtoull(argv[1], NULL, 10);
	for (seed = first; seed - first < strtoull(argv[2], NULL, 10); seed++)
		run(seed, getenv("SAFETY_ONLY"));

#define SHOW(name) printf(#name " %" PRIu64 " ", counts.name)
	SHOW(steps);
	SHOW(acknowledged);
	SHOW(promotions);
	SHOW(resumed);
	SHOW(resyncs);
	SHOW(discards);
	SHOW(fenced);
	SHOW(failed_disks);
	putchar('\n');
	return 0;
}
