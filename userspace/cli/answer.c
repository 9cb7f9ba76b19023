// SPDX-License-Identifier: GPL-2.0
/* Both ends of a question to another node. klease-log carries it, and runs 'klease answer' there. */
#include "cli.h"

bool answering;

/*
 * Returns the exit status of 'klease answer' on @node, and its message in *@output. Returns -1,
 * with the reason, if the node does not answer.
 */
int ask_node(const char *node, const char *const *arguments, uint64_t timeout, char **output)
{
	struct log_call *call = log_ask(node, arguments);
	const char *text = "it does not answer; see 'klease-log status'";
	int status = -1;

	if (log_wait(call, time_after(timeout)))
		json_unpack(json_object_iter_value(json_object_iter(call->results)), "[is]",
			    &status, &text);
	else if (call->status)
		text = call->error;
	*output = compose("%s", text);
	log_end(&call);
	return status;
}

/* Has @node carry a command out, and passes on what that says. */
int run_on_node(const char *node, const char *const *arguments, uint64_t timeout)
{
	char *output, *line;
	int status = ask_node(node, arguments, timeout, &output);

	if (status == EXIT_NOT_FOUND)
		die(EXIT_NOT_HELD, "%s: that node has no klease command, and runs no services",
		    node);
	while ((line = strsep(&output, "\n")))
		if (*line)
			say("%s: %s", node, line + (strncmp(line, "klease: ", 8) ? 0 : 8));
	return status < 0 ? EX_UNAVAILABLE : status;
}

static int has_waiters(const struct klease_msg *msg, void *unused)
{
	return klease_msg_uint(msg, KLEASE_A_WAITERS) || klease_msg_has(msg, KLEASE_A_TOKEN);
}

/* Would this node take the lease now? If not, *@why says so, and EX_TEMPFAIL means soon. */
int check_ready(const char *name, const char **why)
{
	struct klease_conn *conn = klease_connect();
	json_t *state = json_object_get(supervisors_ask(name, REQUEST_STATE), name);
	bool waits = conn && klease_get_leases(conn, name, has_waiters, NULL) > 0;

	klease_disconnect(conn);
	if (waits)
		return 0;
	if (!has_supervisor(state) && state_is(state, SERVICE_STOPPED))
		*why = "the service has no supervisor there";
	else
		*why = step_reject(*state_text(state, "why") ? "its state is %s: %s" :
							       "its state is %s",
				   state_text(state, "state"), state_text(state, "why"));
	return state_is(state, SERVICE_RESTING) || state_is(state, SERVICE_STOPPING) ?
		       EX_TEMPFAIL :
		       EXIT_NOT_HELD;
}

static int answer(int argc, char **argv)
{
	static const struct command *const allowed[] = { &cmd_pause, &cmd_resume, &cmd_standby };
	const char *question, *why = "";
	int status;
	size_t i;

	next_option(argc, argv, "+", NULL);
	question = operand(argc, argv, "the question");
	answering = true;
	if (!strcmp(question, "services")) {
		json_print(survey_services(klease_connect(), argv[optind]), "\n");
		return 0;
	}
	if (!strcmp(question, "ready")) {
		status = check_ready(operand(argc, argv, "the service"), &why);
		print_inert(stdout, why, strlen(why));
		return status;
	}
	argc -= optind - 1;
	argv += optind - 1;
	optind = 0;
	for (i = 0; i < ARRAY_SIZE(allowed); i++)
		if (!strcmp(question, allowed[i]->name))
			return allowed[i]->run(argc, argv);
	die_usage("this node does not know the question '%s'", question);
}

const struct command cmd_answer = {
	.name = "answer",
	.arguments = "QUESTION [ARGUMENTS]",
	.summary = "Answer a question from another node",
	.details = "Only klease-log runs this.\n",
	.run = answer,
};
