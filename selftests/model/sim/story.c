// SPDX-License-Identifier: GPL-2.0
/*
 * Usage: story SEEDS <SCRIPT
 *
 * Plays a script on whole nodes, once for each seed; a seed draws only delays and phases.
 * The judge watches throughout. Nodes are n1 to n16, leases a to f, max-ttl is 1 s, and
 * times are in seconds.
 *
 *   file NAME N... [/ N...] [generation G]   voters, and non-voters
 *   start N... with FILE [max-ttl T] [former FILE] [refused WORD]
 *   reload N... with FILE [refused WORD]
 *   recover N with FILE [lost N...] [refused WORD]
 *   clone N                                  n16 gets its disk, name and address
 *   stop|power-off|wipe|save|restore N...    save and restore are of the disk
 *   damage N COPY                            0 or 1
 *   disk N... ok|stalls|fails
 *   cut N... [from N...], heal, delay T, lose PERCENT
 *   clocks right|wrong, fast-path yes|no, backlog yes|no     for later starts; at once
 *   want N LEASE [ttl T] [once], release N LEASE [to N]
 *   run T
 *   keep leases|none                         from here on, no lease may be lost; or any
 *   expect owner LEASE N|none
 *   expect voters N... are FILE [NUMBER]
 *   expect quorum|votes N... yes|no
 *   expect change|awaits N... WORD           as in `klease status --json`
 *   expect up|behind|dissent N sees N yes|no
 *   await ...                                like expect, within a minute
 */
#include <stdio.h>

#include "sim.h"

#define SECOND (1000 * KL_MS)
#define NODES 16

static char names[FILES_MAX][32], *words[32];
static int line_number, nr_words, next_word;
static u8 saved[NODES][DISK_LEN];

static void stop(int status, const char *what)
{
	printf("line %d: ", line_number);
	if (status == 1)
		fail(what, 0, 0);
	printf("cannot read: %s\n", what);
	exit(status);
}

static const char *peek(void)
{
	return next_word < nr_words ? words[next_word] : "";
}

static bool take(const char *word)
{
	bool found = !strcmp(peek(), word);

	next_word += found;
	return found;
}

static const char *take_word(void)
{
	if (!*peek())
		stop(2, "the end of the line");
	return words[next_word++];
}

static double take_number(void)
{
	return strtod(take_word(), NULL);
}

/* Which of the words of @choices, which have a space on either side. */
static int take_choice(const char *choices)
{
	const char *word = take_word(), *found;
	char spaced[40];
	int index = 0;

	snprintf(spaced, sizeof(spaced), " %s ", word);
	found = strstr(choices, spaced);
	if (!found)
		stop(2, word);
	while (choices < found)
		index += *choices++ == ' ';
	return index;
}

static bool take_yes(void)
{
	return take_choice(" no yes ");
}

static u16 take_nodes(void)
{
	unsigned int n;
	u16 nodes = 0;

	for (; sscanf(peek(), "n%u", &n) == 1 && n && n <= NODES; next_word++)
		nodes |= BIT(n - 1);
	return nodes;
}

static unsigned int take_node(void)
{
	u16 nodes = take_nodes();

	if (hweight16(nodes) != 1)
		stop(2, "one node");
	return ffs(nodes) - 1;
}

static unsigned int take_lease(void)
{
	return take_choice(" a b c d e f ");
}

static unsigned int take_file(void)
{
	unsigned int file;

	for (file = 0; file < sim.nr_files; file++)
		if (take(names[file]))
			return file;
	stop(2, peek());
	return 0;
}

static void check_refusal(const char *refusal, const char *expected)
{
	if (expected ? !refusal || !strstr(refusal, expected) : !!refusal)
		stop(1, refusal ?: "it was not refused");
}

static void do_file(void)
{
	struct file *file = &sim.files[sim.nr_files];

	snprintf(names[sim.nr_files++], sizeof(*names), "%s", take_word());
	file->voters = take_nodes();
	file->non_voters = take("/") ? take_nodes() : 0;
	file->generation = take("generation") ? take_number() : 0;
}

static void do_configure(int how)
{
	struct kl_member old_voters[NODES_MAX];
	struct kl_past past = { .old_voters = old_voters };
	u32 max_ttl_us = sim.max_ttl_us;
	u16 nodes = take_nodes(), lost;
	const char *expected;
	unsigned int n, file;

	take("with");
	file = take_file();
	if (take("max-ttl"))
		max_ttl_us = take_number() * KL_PPM;
	if (take("former"))
		past.nr_old_voters = file_members(take_file(), old_voters);
	lost = take("lost") ? take_nodes() : 0;
	expected = take("refused") ? take_word() : NULL;

	machine_past = &past;
	for_each_node(n, nodes) {
		if (sim.node[n].up == !how)
			stop(1, how ? "it is not running" : "it is running");
		check_refusal(how ? machine_reload(n, file, how == 2 ? &lost : NULL) :
				    machine_start(n, file, max_ttl_us),
			      expected);
	}
	machine_past = NULL;
}

static void do_machine(int what)
{
	u16 nodes = take_nodes();
	int state = what == 5 ? take_choice(" ok stalls fails ") : 0;
	unsigned int n;

	for_each_node(n, nodes) {
		struct node *node = &sim.node[n];

		if (what < 2) {
			node_crash(n, !what);
		} else if (what == 2) {
			machine_wipe(n);
		} else if (what == 3) {
			memcpy(saved[n], node->disk, DISK_LEN);
		} else if (what == 4) {
			machine_restore(n, saved[n]);
		} else {
			node->disk_fails = state == 2;
			node->stalled_until = state == 1 ? KL_NEVER / 2 : 0;
			node->written_at = node->written_at ? kl_max(sim.now, node->stalled_until) :
							      0;
			schedule((struct event){ sim.now, .kind = WRITTEN, .node = n });
		}
	}
}

static void do_cut(void)
{
	u16 these = take_nodes(), those = take("from") ? take_nodes() : ~these;

	cut_links(these, those);
}

static void do_want(void)
{
	unsigned int n = take_node(), l = take_lease();
	u32 ttl_us = take("ttl") ? take_number() * KL_PPM : sim.max_ttl_us;

	node_want(n, l, ttl_us, take("once"));
}

static void do_release(void)
{
	unsigned int n = take_node(), l = take_lease();

	node_release(n, l, take("to") ? (int)take_node() : -1);
}

static bool owner_is(void)
{
	unsigned int n, l = take_lease();
	u16 expected = take("none") ? 0 : take_nodes(), owners = 0;

	for (n = 0; n < NODES; n++)
		if (sim.node[n].up && sim.node[n].leases[l].state.proposer.token)
			owners |= BIT(n);
	return owners == expected;
}

static bool voters_are(u16 nodes)
{
	unsigned int n, file = take("are") ? take_file() : 0;
	int number = *peek() ? take_number() : -1;
	struct kl_member members[NODES_MAX];
	bool all = true;

	for_each_node(n, nodes) {
		const struct kl_membership *its = kl_membership(&sim.node[n].roster);
		unsigned int i = file_members(file, members);

		all &= its->voters.count == hweight16(sim.files[file].voters) &&
		       (number < 0 || its->number == (u32)number);
		while (i--)
			all &= members[i].voter ==
			       (kl_list_find(&its->voters,
					     kl_name_id(&node_host, members[i].name)) >= 0);
	}
	return all;
}

static bool sees(int what)
{
	unsigned int n = take_node(), other = take("sees") ? take_node() : n;
	const struct kl_roster *roster = &sim.node[n].roster;
	const struct kl_peer *peer =
		kl_peers_by_id(&roster->peers, sim.node[other].roster.core.self.node);
	u64 now = clock_of(&sim.node[n]);
	const bool facts[] = {
		peer && peer->link.up,
		peer && kl_peer_blocks_change(roster, peer, now),
		peer && kl_peer_fault(roster, peer, now) == KLEASE_FAULT_VOTERS,
	};

	return facts[what] == take_yes();
}

static bool holds(void)
{
	static const char *const choices[] = { " no yes ", " no yes ",
					       " none pending joint closed ",
					       " nothing voters outcome agreement " };
	int what = take_choice(" quorum votes change awaits voters owner up behind dissent "), want;
	bool all = true;
	unsigned int n;
	u16 nodes;

	if (what > 5)
		return sees(what - 6);
	if (what == 5)
		return owner_is();
	nodes = take_nodes();
	if (what == 4)
		return voters_are(nodes);
	want = take_choice(choices[what]);
	for_each_node(n, nodes) {
		const struct kl_roster *roster = &sim.node[n].roster;
		const int facts[] = { roster->core.quorum_seen, roster->votes, roster->change,
				      kl_voters_awaits(roster) };

		all &= sim.node[n].up && facts[what] == want;
	}
	return all;
}

static void do_expect(u64 patience)
{
	u64 end = sim.now + patience;
	int first = next_word;

	while (next_word = first, !holds()) {
		if (sim.now >= end)
			stop(1, "it is not so");
		run_until(sim.now + 1);
	}
}

static void do_line(void)
{
	int verb = take_choice(
		" start reload recover stop power-off wipe save restore disk file clone damage cut heal delay lose clocks fast-path backlog want release run keep expect await ");
	const char *word = words[0];
	unsigned int n;

	if (verb < 3) {
		do_configure(verb);
	} else if (verb < 9) {
		do_machine(verb - 3);
	} else if (!strcmp(word, "file")) {
		do_file();
	} else if (!strcmp(word, "clone")) {
		machine_clone(NODES - 1, take_node());
	} else if (!strcmp(word, "damage")) {
		n = take_node();
		sim.node[n].disk[take_choice(" 0 1 ") * KL_COPY_STEP + draw(KL_COPY_LEN)] ^= 1;
	} else if (!strcmp(word, "cut")) {
		do_cut();
	} else if (!strcmp(word, "heal")) {
		memset(sim.cut, 0, sizeof(sim.cut));
	} else if (!strcmp(word, "delay")) {
		sim.delay = take_number() * SECOND;
	} else if (!strcmp(word, "lose")) {
		sim.loss_percent = take_number();
	} else if (!strcmp(word, "clocks")) {
		sim.wrong_wall_clocks = take_choice(" right wrong ");
	} else if (!strcmp(word, "fast-path")) {
		sim.fast_path = take_yes();
	} else if (!strcmp(word, "backlog")) {
		sim.backlog = take_yes();
	} else if (!strcmp(word, "want")) {
		do_want();
	} else if (!strcmp(word, "release")) {
		do_release();
	} else if (!strcmp(word, "run")) {
		run_until(sim.now + take_number() * SECOND);
	} else if (!strcmp(word, "keep")) {
		sim.settled_at = take_choice(" leases none ") ? KL_NEVER : sim.now;
	} else {
		do_expect(strcmp(word, "await") ? 0 : 60 * SECOND);
	}
	if (*peek())
		stop(2, peek());
	for (n = 0; n < NODES; n++)
		if (sim.node[n].up)
			node_flush(n);
}

void on_heartbeat(unsigned int n)
{
}

void on_event(const struct event *event)
{
}

static void play(u64 seed, char *script)
{
	char *line, *word;
	unsigned int n;

	begin(seed);
	sim.scripted = true;
	sim.healed = true;
	sim.nodes = NODES;
	sim.leases = 6;
	sim.drift_ppm = 110000;
	sim.max_ttl_us = KL_PPM;
	sim.heartbeat = KL_HEARTBEAT;
	sim.fast_path = true;
	sim.delay = 100 * KL_US;
	sim.jitter = draw(KL_MS) + 1;
	sim.disk_delay = draw(20 * KL_MS) + 1;
	for (n = 0; n < NODES; n++)
		add_node(n);

	for (line_number = 1; (line = strsep(&script, "\n")); line_number++) {
		line[strcspn(line, "#")] = '\0';
		nr_words = 0;
		next_word = 0;
		for (word = strtok(line, " "); word && nr_words < 32; word = strtok(NULL, " "))
			words[nr_words++] = word;
		if (nr_words)
			do_line();
	}
	end();
}

int main(int argc, char **argv)
{
	static char script[16384], copy[sizeof(script)];
	u64 seed, seeds = argc > 1 ? strtoull(argv[1], NULL, 10) : 1;

	tracing = getenv("TRACE");
	if (!fread(script, 1, sizeof(script) - 1, stdin))
		stop(2, "the script");
	for (seed = 1; seed <= seeds; seed++)
		play(seed, memcpy(copy, script, sizeof(script)));
	return 0;
}
