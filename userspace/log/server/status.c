// SPDX-License-Identifier: GPL-2.0
/* The answer to 'klease-log status'. These keys are an interface. */
#include <jansson.h>

#include "server.h"

static const char *role_name(void)
{
	if (!paxos.state.voter)
		return "blank";
	if (paxos.role)
		return paxos.role == READY ? "leader" : "recovering";
	return "follower";
}

static const char *problem(void)
{
	if (*store_problem)
		return store_problem;
	if (!paxos.state.voter)
		return "its store is new; it votes once it has heard from every node and caught up";
	if (!paxos_sees_quorum(&paxos))
		return "too few voters are connected";
	return lease_problem();
}

char *status_json(void)
{
	uint64_t ballot = paxos_ready_ballot(&paxos);
	json_t *peers = json_array(), *status;
	unsigned int i;
	char *text;

	for (i = 0; i < paxos.nodes; i++) {
		const struct peer *peer = &paxos.peer[i];
		const char *state = !peer->connected ? "down" : peer->voter ? "up" : "blank";

		if (i != paxos.self)
			json_array_append_new(peers, json_pack("{s:s, s:s, s:s*}", "node",
							       members.names[i], "state", state,
							       "problem", peers_problem(i)));
	}
	status = json_pack("{s:s, s:s, s:s*, s:o*, s:o*, s:I, s:I, s:I, s:o}", "node", members.self,
			   "role", role_name(), "leader",
			   ballot ? members.names[paxos_owner(ballot)] : NULL, "lease_hint",
			   json_string(lease_hint()), "problem", json_string(problem()), "first",
			   (json_int_t)paxos.state.chosen.trimmed + 1, "last",
			   (json_int_t)paxos.state.chosen.index, "ballot",
			   (json_int_t)paxos.state.promised, "peers", peers);
	text = json_dumps(status, JSON_COMPACT | JSON_ENSURE_ASCII);
	json_decref(status);
	return text;
}
