// SPDX-License-Identifier: GPL-2.0
/* Plays a story; stories.txt has the commands. The seed only orders the rounds. */
#include "sim.h"

#define RUN_STEPS 3000

static unsigned int parse_set(const char *letters)
{
	unsigned int set = 0;

	for (; *letters; letters++) {
		assert(*letters >= 'a' && *letters < 'a' + NODES);
		set |= BIT(*letters - 'a');
	}
	return set;
}

static void for_pair(const char *command, unsigned int from, unsigned int to)
{
	if (!strcmp(command, "link") || !strcmp(command, "cut")) {
		node_connect(from, to, *command == 'l');
		nodes[to].deaf_until[from] = 0;
		nodes[from].deaf_until[to] = 0;
	} else {
		assert(!strcmp(command, "hold") || !strcmp(command, "pass"));
		nodes[to].deaf_until[from] = *command == 'h' ? UINT64_MAX : 0;
	}
}

static void obey(const char *command, unsigned int first, unsigned int second)
{
	unsigned int i, j;

	if (!strcmp(command, "voters")) {
		sim.voters = first;
	} else if (!strcmp(command, "lease")) {
		for (i = 0; i < sim.nodes; i++)
			if (!(first & BIT(i)) != !nodes[i].lease)
				nodes[i].lease = nodes[i].lease ? 0 : ++sim.tenures;
	} else if (!strcmp(command, "append")) {
		node_submit(__builtin_ctz(first), ENTRY_DATA);
	} else if (!strcmp(command, "empty")) {
		faults_empty_disk(__builtin_ctz(first));
		node_start(__builtin_ctz(first));
	} else if (!strcmp(command, "run")) {
		for (i = 0; i < RUN_STEPS; i++)
			faults_step();
	} else {
		for (i = 0; i < sim.nodes; i++)
			for (j = 0; j < sim.nodes; j++)
				if ((first & BIT(i)) && (second & BIT(j)))
					for_pair(command, i, j);
	}
}

/* Returns the rest of @story, after the numbers of nodes and of voters that it begins with. */
const char *story_begin(const char *story, unsigned int *voters)
{
	int len = 0;

	require(sscanf(story, " nodes %u voters %u;%n", &sim.nodes, voters, &len) == 2 && len,
		"Syntax");
	return story + len;
}

void story_play(const char *story)
{
	char *text = strdup(story), *rest = text, *step;

	sim.exclusive = false;
	sim.healed = true;
	while ((step = strsep(&rest, ";\n"))) {
		char command[8], first[8] = "", second[8] = "";

		if (sscanf(step, "%7s %7s %7s", command, first, second) > 0)
			obey(command, parse_set(first), parse_set(*second ? second : first));
	}
	free(text);
}
