// SPDX-License-Identifier: GPL-2.0
#include <time.h>

#include "cli.h"

struct watch {
	struct klease_conn *conn;
	const char *name;
	const char *command;
	bool json;
	int err;
	json_t *services; /* the state of each that was shown last */
};

static void print_time(uint64_t realtime)
{
	time_t seconds = realtime / NSEC_PER_SEC;
	char text[32];

	strftime(text, sizeof(text), "%F %T", localtime(&seconds));
	printf("%s.%03u ", text, (unsigned int)(realtime / NSEC_PER_MSEC % 1000));
}

static void print_event(const struct klease_msg *msg)
{
	unsigned int event = klease_msg_uint(msg, KLEASE_A_EVENT);
	unsigned int reason = klease_msg_uint(msg, KLEASE_A_REASON);

	print_time(klease_msg_uint(msg, KLEASE_A_REALTIME));
	printf("%s ", klease_event_name(event));
	if (klease_msg_has(msg, KLEASE_A_GATE)) {
		print_gate(msg);
		return;
	}
	if (klease_msg_has(msg, KLEASE_A_NAME))
		print_attr(msg, KLEASE_A_NAME);
	else
		fputs(klease_msg_string(msg, KLEASE_A_NODE) ?: "", stdout);

	if (event == KLEASE_EVENT_OWNER_HINT) {
		fputs(": ", stdout);
		print_hint(msg);
	} else if (event == KLEASE_EVENT_QUORUM) {
		printf(": %s, %" PRIu64 " voters up",
		       klease_msg_uint(msg, KLEASE_A_QUORUM) ? "yes" : "no",
		       klease_msg_uint(msg, KLEASE_A_VOTERS_UP));
		reason = 0;
	} else if (event == KLEASE_EVENT_RELOADED) {
		printf(": %s", explain_change(klease_msg_uint(msg, KLEASE_A_CHANGE)));
		reason = 0;
	} else if (event == KLEASE_EVENT_NODE_STATE) {
		fputs(reason ? ": in quarantine" : ": voting", stdout);
	} else if (klease_msg_has(msg, KLEASE_A_TOKEN)) {
		printf(": token %" PRIu64, klease_msg_uint(msg, KLEASE_A_TOKEN));
	}
	if (reason)
		printf(", as %s", explain_reason(reason));
	putchar('\n');
}

/* Consumes @event. */
static void emit(const struct watch *watch, json_t *event)
{
	if (watch->json)
		json_print(json_incref(event), "\n");
	if (watch->command)
		hook_run(watch->command, event);
	json_decref(event);
}

static bool wants_text(const struct watch *watch)
{
	return !watch->json && !watch->command;
}

static int show_event(const struct klease_msg *msg, void *data)
{
	const char *name = klease_msg_string(msg, KLEASE_A_NAME);
	const struct watch *watch = data;

	if (watch->name && (!name || strcmp(name, watch->name)))
		return 0;
	if (wants_text(watch))
		print_event(msg);
	else
		emit(watch, json_event(msg));
	return 0;
}

static int show_state(const struct klease_msg *msg, void *data)
{
	const struct watch *watch = data;
	json_t *line;

	if (wants_text(watch)) {
		print_lease(msg);
		return 0;
	}
	line = json_pack("{s:s, s:I}", "event", "state", "seq",
			 (json_int_t)klease_msg_uint(msg, KLEASE_A_SEQ));
	json_object_update_new(line, json_lease(msg));
	emit(watch, line);
	return 0;
}

/* A step that starts or stops is no event, so only what the whole service does is compared. */
static void show_service(json_t *state, void *data)
{
	const char *name = state_text(state, "name"), *why = state_text(state, "why"), *line;
	struct watch *watch = data;
	json_t *brief;

	if (state_is(state, SERVICE_STOPPED) && !has_supervisor(state) &&
	    !json_object_get(watch->services, name))
		return;
	brief = json_pack("{s:s}", "event", "service");
	json_object_update(brief, state);
	json_object_del(brief, "steps");
	if (json_equal(brief, json_object_get(watch->services, name))) {
		json_decref(brief);
		return;
	}
	json_object_set_new(watch->services, name, brief);

	if (!wants_text(watch)) {
		emit(watch, json_incref(brief));
		return;
	}
	print_time(1000 * json_integer_value(json_object_get(state, "changed_us")));
	fputs("service ", stdout);
	line = step_reject(*why ? "%s: %s: %s" : "%s: %s", name, state_text(state, "state"), why);
	print_inert(stdout, line, strlen(line));
	putchar('\n');
}

static int synchronise(struct watch *watch, bool gap)
{
	int err;

	if (!wants_text(watch))
		emit(watch, json_pack("{s:s, s:b}", "event", "sync", "gap", gap));
	else if (gap)
		puts("events were missed; the state is now:");
	err = klease_get_leases(watch->conn, watch->name, show_state, watch);
	if (err == -ENETDOWN && !watch->json)
		say("the node is not running; watching for it to start");
	return err == -ENETDOWN ? 0 : err;
}

static int take_events(sd_event_source *source, int fd, uint32_t events, void *data)
{
	struct watch *watch = data;

	watch->err = klease_read_events(watch->conn, show_event, watch);
	if (watch->err == -ENOBUFS)
		watch->err = synchronise(watch, true);
	return 0;
}

static int watch(int argc, char **argv)
{
	static const struct option options[] = { WITHOUT_VALUE("json", 'j'),
						 WITH_VALUE("exec", 'e'),
						 {} };
	struct watch watch = { .services = json_object() };
	int c, fd;

	while ((c = next_option(argc, argv, "", options)) != -1) {
		if (c == 'j')
			watch.json = true;
		else
			watch.command = optarg;
	}
	if (optind < argc)
		watch.name = argv[optind++];
	no_more_operands(argc, argv);

	watch.conn = connect_or_die();
	fd = klease_subscribe(watch.conn);
	watch.err = fd < 0 ? fd : synchronise(&watch, false);
	if (!watch.err) {
		loop_watch(fd, take_events, &watch);
		supervisors_follow(watch.name, REQUEST_STATE, show_service, &watch);
	}
	while (!fflush(stdout) && !watch.err)
		loop_once(NEVER);
	if (watch.err)
		die_library(watch.err, NULL);
	return EX_OSERR;
}

const struct command cmd_watch = {
	.name = "watch",
	.arguments = "[NAME] [--json] [--exec CMD]",
	.summary = "Print events as they happen, of one lease or of everything",
	.details = "It prints the state of the leases first, and again if events were missed.\n\n"
		   "  --exec CMD  run the shell command for each event, one at a time, with the\n"
		   "              event in KLEASE_EVENT, KLEASE_NAME, KLEASE_TOKEN and so on\n",
	.run = watch,
};
