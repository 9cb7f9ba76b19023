// SPDX-License-Identifier: GPL-2.0
/* What every part of the server looks at: who this node is, and its Paxos. */
#include <limits.h>

#include "server.h"

struct paxos paxos;
struct members members;
struct klease_config *config;

/* Fills in members from config. The store in @dir, if there is one, overrules the names. */
void replica_find_members(const char *dir)
{
	unsigned int i, self = klease_config_self(config);
	char store[PATH_MAX];

	snprintf(members.cluster, NAME_SIZE, "%s", klease_config_cluster(config));
	snprintf(members.self, NAME_SIZE, "%s", klease_config_node_name(config, self));
	for (i = 0; i < klease_config_voters(config); i++)
		snprintf(members.names[i], NAME_SIZE, "%s", klease_config_node_name(config, i));
	/* One that has been demoted since keeps its copy. */
	snprintf(store, sizeof(store), "%s/data.mdb", dir);
	if (self >= i && access(store, F_OK))
		die(EX_CONFIG, "%s does not vote; the log runs on the nodes of [nodes]",
		    members.self);
}
