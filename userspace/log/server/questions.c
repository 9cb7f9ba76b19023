// SPDX-License-Identifier: GPL-2.0
/*
 * A client's question goes to other nodes, where 'klease answer' replies to it. Nothing is stored
 * and no quorum is needed, so an answer is either current or missing.
 *
 * Only voters are connected to all nodes, so a non-voter has one of them pass its question on. The
 * number of that non-voter then travels in the field "chosen", and leads the answers back.
 */
#include <grp.h>

#include "common/child.h"
#include "server.h"

/* Of each kind, so that other users cannot keep root's questions out. */
#define RUNNING_MAX 16
#define ARGUMENTS_MAX 16
#define NOBODY 65534

struct answer {
	struct child child;
	struct output output;
	unsigned int to;
	struct msg question;
};

static void (*to_client)(const struct msg *msg);
static unsigned int running[2];

void questions_start(void (*deliver)(const struct msg *msg))
{
	to_client = deliver;
}

/* Sends a reply one step further towards the client. */
static void send_back(unsigned int to, struct msg msg)
{
	if (to == PAXOS_SELF) {
		to = msg.chosen;
		msg.chosen = PAXOS_SELF;
	}
	if (to == PAXOS_SELF)
		to_client(&msg);
	else if (to < paxos.nodes && paxos.peer[to].connected)
		paxos.host->send(&paxos, to, &msg);
}

static void reply(unsigned int to, struct msg msg, uint8_t type, const char *node, const char *text)
{
	char *data = compose("%s%c%s", node, '\0', text);

	msg.type = type;
	msg.entry = (struct entry){ .kind = ENTRY_DATA,
				    .data = (uint8_t *)data,
				    .len = strlen(node) + 1 + strlen(text) };
	send_back(to, msg);
	free(data);
}

static void answered(void *data)
{
	struct answer *answer = data;

	answer->question.slot = answer->child.status;
	reply(answer->to, answer->question, ANSWER, identity.self, output_text(&answer->output));
	running[answer->question.flags & FROM_ROOT]--;
	output_close(&answer->output);
	free(answer);
}

static __noreturn void run_klease(const struct msg *question)
{
	const char *argv[ARGUMENTS_MAX + 3] = { "klease", "answer" };
	const char *word = (const char *)question->entry.data, *end = word + question->entry.len;
	unsigned int count = 2;

	child_keep_only(NULL, 0);
	if (!(question->flags & FROM_ROOT) && !geteuid() &&
	    (setgroups(0, NULL) || setgid(NOBODY) || setuid(NOBODY)))
		_exit(EX_NOPERM);
	child_follow_parent();
	for (word += strlen(word) + 1; word < end && count < ARGUMENTS_MAX + 2;
	     word += strlen(argv[count++]) + 1)
		argv[count] = strndup(word, end - word);
	child_exec(argv);
}

static void answer(unsigned int to, const struct msg *question)
{
	struct answer *answer = allocate(sizeof(*answer));
	unsigned int *count = &running[question->flags & FROM_ROOT];
	pid_t pid = -1;

	*answer = (struct answer){ .child = { .exited = answered, .data = answer },
				   .to = to,
				   .question = *question };
	if ((*count)++ < RUNNING_MAX)
		pid = output_fork(&answer->output, ENTRY_DATA_MAX - NAME_SIZE, &answer->child);
	if (!pid)
		run_klease(question);
	if (pid > 0)
		return;
	answer->child.status = EX_TEMPFAIL;
	answered(answer);
}

/* The voter that can reach the most nodes for this one. */
static unsigned int hub(void)
{
	unsigned int i;

	for (i = 0; i < paxos.nodes; i++)
		if (paxos.peer[i].connected && members_seat(replica_voters(), paxos.names[i]) >= 0)
			return i;
	return PAXOS_SELF;
}

static void pass_on(unsigned int from, struct msg question)
{
	const char *target = (const char *)question.entry.data;
	unsigned int i;

	question.flags &= ~PASS_ON;
	question.chosen = from;
	for (i = 0; i < paxos.nodes; i++) {
		if (!paxos.peer[i].connected || (*target && strcasecmp(target, paxos.names[i])))
			continue;
		reply(PAXOS_SELF, question, QUESTION_SENT, paxos.names[i], "");
		if (i == PAXOS_SELF)
			answer(i, &question);
		else
			paxos.host->send(&paxos, i, &question);
	}
	reply(PAXOS_SELF, question, QUESTION_SENT, "", "");
}

/* @from is PAXOS_SELF for a client of this node. */
void questions_take(unsigned int from, const struct msg *msg)
{
	if (msg->type != QUESTION)
		send_back(PAXOS_SELF, *msg);
	else if (!(msg->flags & PASS_ON))
		answer(from, msg);
	else if (from == PAXOS_SELF && hub() != PAXOS_SELF)
		paxos.host->send(&paxos, hub(), msg);
	else
		pass_on(from, *msg);
}
