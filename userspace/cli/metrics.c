// SPDX-License-Identifier: GPL-2.0
/* The Prometheus text format. These names are an interface; klease(8) lists them. */
#include "cli.h"

enum unit {
	PLAIN,
	NANOSECONDS,
	PRESENT
};

struct metric {
	const char *name; /* a counter if it ends in _total, else a gauge */
	unsigned int attr;
	enum unit unit;
	const char *help; /* NULL to go on with the family before */
	const char *label;
};

/* The lines of a family must stand together, so each is gathered first. */
struct section {
	const struct metric *metrics;
	size_t count;
	void (*label)(FILE *out, const struct klease_msg *msg);
	FILE *lines[24];
	char *text[24];
	size_t len[24];
};

static const struct metric node_metrics[] = {
	{ "quorum", KLEASE_A_QUORUM, PLAIN, "Whether this node sees a quorum.", NULL },
	{ "voters", KLEASE_A_VOTERS, PLAIN, "Voters of the cluster.", NULL },
	{ "voters_up", KLEASE_A_VOTERS_UP, PLAIN, "Voters that would vote for this node.", NULL },
	{ "quarantine_seconds", KLEASE_A_QUARANTINE, NANOSECONDS, "Time left in quarantine.",
	  NULL },
	{ "change_stage", KLEASE_A_CHANGE, PLAIN, "Stage of a change of voters; 0 for none.",
	  NULL },
	{ "membership", KLEASE_A_MEMBERSHIP, PLAIN, "Number of the membership in force.", NULL },
	{ "store_error", KLEASE_A_STORE_ERROR, PLAIN,
	  "Errno of the last write of the membership; 0 for none.", NULL },
	{ "keys", KLEASE_A_KEYS, PLAIN, "Keys that this node accepts.", NULL },
	{ "leases", KLEASE_A_LEASES, PLAIN, "Entries in the lease table.", NULL },
	{ "events_total", KLEASE_A_SEQ, PLAIN, "Events reported.", NULL },
	{ "sent_datagrams_total", KLEASE_A_TX_DATAGRAMS, PLAIN, "Datagrams sent.", NULL },
	{ "sent_records_total", KLEASE_A_TX_RECORDS, PLAIN, "Lease messages sent.", NULL },
	{ "send_errors_total", KLEASE_A_TX_ERRORS, PLAIN, "Datagrams not sent.", NULL },
	{ "received_datagrams_total", KLEASE_A_RX_DATAGRAMS, PLAIN, "Datagrams accepted.", NULL },
	{ "received_records_total", KLEASE_A_RX_RECORDS, PLAIN, "Lease messages received.", NULL },
	{ "dropped_datagrams_total", KLEASE_A_DROP_MALFORMED, PLAIN, "Datagrams dropped.",
	  "malformed" },
	{ "dropped_datagrams_total", KLEASE_A_DROP_AUTH, PLAIN, NULL, "auth" },
	{ "dropped_datagrams_total", KLEASE_A_DROP_REPLAY, PLAIN, NULL, "replay" },
	{ "dropped_datagrams_total", KLEASE_A_DROP_FOREIGN, PLAIN, NULL, "foreign" },
	{ "dropped_datagrams_total", KLEASE_A_DROP_CLASH, PLAIN, NULL, "clash" },
};

static const struct metric peer_metrics[] = {
	{ "peer_up", KLEASE_A_UP, PRESENT, "Whether the peer and this node hear each other.",
	  NULL },
	{ "peer_voting", KLEASE_A_VOTING, PRESENT, "Whether the peer votes.", NULL },
	{ "peer_rtt_seconds", KLEASE_A_RTT, NANOSECONDS, "Smoothed round-trip time.", NULL },
	{ "peer_paths_up", KLEASE_A_PATHS_UP, PLAIN,
	  "The peer's working addresses: 1 first, 2 second, 3 both.", NULL },
};

static const struct metric lease_metrics[] = {
	{ "lease_held", KLEASE_A_TOKEN, PRESENT, "Whether this node holds the lease.", NULL },
	{ "lease_token", KLEASE_A_TOKEN, PLAIN, "Fencing token of the tenure.", NULL },
	{ "lease_remaining_seconds", KLEASE_A_REMAINING, NANOSECONDS, "Time to the deadline.",
	  NULL },
	{ "lease_waiters", KLEASE_A_WAITERS, PLAIN, "Requests waiting on this node.", NULL },
};

static const struct metric gate_metrics[] = {
	{ "gate_open", KLEASE_A_OPEN, PRESENT, "Whether the gate passes I/O or packets.", NULL },
	{ "gate_refused_total", KLEASE_A_REFUSED, PLAIN, "Requests or packets refused.", NULL },
	{ "gate_in_flight", KLEASE_A_IN_FLIGHT, PLAIN, "Requests not yet complete.", NULL },
};

/* A label must be UTF-8 and names need not be, so other bytes become %XX, as does %. */
static void put_label(FILE *out, const char *key, const char *value)
{
	json_t *utf8 = json_string(value);
	const unsigned char *c;

	fprintf(out, "%s=\"", key);
	for (c = (const unsigned char *)value; *c; c++) {
		if (utf8 && control_length((const char *)c) == 2)
			fprintf(out, "%%C2%%%02X", *++c);
		else if (*c < ' ' || *c == 0x7f || *c == '%' || (*c > 0x7f && !utf8))
			fprintf(out, "%%%02X", *c);
		else
			fprintf(out, "%s%c", *c == '"' || *c == '\\' ? "\\" : "", *c);
	}
	fputc('"', out);
	json_decref(utf8);
}

static void label_peer(FILE *out, const struct klease_msg *msg)
{
	put_label(out, "peer", klease_msg_string(msg, KLEASE_A_NODE));
}

static void label_lease(FILE *out, const struct klease_msg *msg)
{
	put_label(out, "lease", klease_msg_string(msg, KLEASE_A_NAME));
}

static void label_gate(FILE *out, const struct klease_msg *msg)
{
	put_label(out, "gate", klease_msg_string(msg, KLEASE_A_GATE));
	fprintf(out, ",type=\"%s\",",
		klease_gate_type_name(klease_msg_uint(msg, KLEASE_A_GATE_TYPE)));
	label_lease(out, msg);
}

static int gather(const struct klease_msg *msg, void *data)
{
	struct section *section = data;
	size_t i;

	for (i = 0; i < section->count; i++) {
		const struct metric *metric = &section->metrics[i];
		uint64_t value = klease_msg_uint(msg, metric->attr);
		bool has = klease_msg_has(msg, metric->attr);
		FILE *out = section->lines[i];

		if (!has && metric->unit != PRESENT)
			continue;
		fprintf(out, "klease_%s", metric->name);
		if (section->label) {
			fputc('{', out);
			section->label(out, msg);
			fputc('}', out);
		} else if (metric->label) {
			fprintf(out, "{cause=\"%s\"}", metric->label);
		}
		if (metric->unit == NANOSECONDS)
			fprintf(out, " %.9f\n", value / 1e9);
		else
			fprintf(out, " %" PRIu64 "\n", metric->unit == PRESENT ? has : value);
	}
	return 0;
}

/* Hints about other nodes' leases would only repeat those nodes' own series. */
static int gather_own(const struct klease_msg *msg, void *section)
{
	return klease_msg_uint(msg, KLEASE_A_STATE) == KLEASE_STATE_IDLE ? 0 : gather(msg, section);
}

static struct section *begin(struct section *section, const struct metric *metrics, size_t count,
			     void (*label)(FILE *out, const struct klease_msg *msg))
{
	size_t i;

	*section = (struct section){ .metrics = metrics, .count = count, .label = label };
	for (i = 0; i < count; i++) {
		section->lines[i] = open_memstream(&section->text[i], &section->len[i]);
		if (!section->lines[i])
			die(EX_OSERR, "out of memory");
	}
	return section;
}

static void print_family(const char *name, const char *help)
{
	printf("# HELP klease_%1$s %2$s\n# TYPE klease_%1$s %3$s\n", name, help,
	       strstr(name, "_total") ? "counter" : "gauge");
}

static void end(struct section *section, int err)
{
	size_t i;

	if (err && err != -ENETDOWN)
		die_library(err, NULL);
	for (i = 0; i < section->count; i++) {
		const struct metric *metric = &section->metrics[i];

		if (fclose(section->lines[i]))
			die(EX_OSERR, "out of memory");
		if (section->len[i] && metric->help)
			print_family(metric->name, metric->help);
		fputs(section->text[i], stdout);
		free(section->text[i]);
	}
}

#define BEGIN(section, metrics, label) begin(section, metrics, ARRAY_SIZE(metrics), label)

static json_int_t service_running(json_t *state)
{
	return state_is(state, SERVICE_RUNNING) || state_is(state, SERVICE_PAUSED);
}

static json_int_t service_fit(json_t *state)
{
	return has_supervisor(state) && !state_is(state, SERVICE_UNFIT);
}

static json_int_t service_paused(json_t *state)
{
	return state_is(state, SERVICE_PAUSED);
}

static json_int_t service_standby(json_t *state)
{
	return state_is(state, SERVICE_STANDBY);
}

static json_int_t service_failures(json_t *state)
{
	return json_integer_value(json_object_get(state, "failures"));
}

static json_int_t service_stopped(json_t *state)
{
	return state_flag(state, "stop_in_force");
}

static json_int_t service_edit_pending(json_t *state)
{
	return state_flag(state, "edit_pending");
}

static json_int_t service_unknown_nodes(json_t *service)
{
	return state_number(service, "unknown_nodes");
}

/* These two are -1 if a node that has not answered could change the result. */
static json_int_t service_fit_standbys(json_t *service)
{
	return state_number(service, "fit_standbys") ?: -!!service_unknown_nodes(service);
}

static json_int_t service_files_differ(json_t *service)
{
	return state_flag(service, "files_differ") ? 1 : -!!service_unknown_nodes(service);
}

/* Of the resource that has the fewest; -1 without a known record. */
static json_int_t service_current_copies(json_t *service)
{
	json_int_t fewest = -1, copies;
	const char *resource;
	json_t *replica;

	json_object_foreach(json_object_get(service, "replicas"), resource, replica) {
		copies = json_array_size(json_object_get(replica, "current"));
		if (fewest < 0 || copies < fewest)
			fewest = copies;
	}
	return fewest;
}

/* Those of a supervisor on this node, dead or alive. */
static bool is_supervised_here(json_t *service)
{
	return has_supervisor(service) || !state_is(service, SERVICE_STOPPED);
}

static void print_services(struct klease_conn *conn)
{
	static const struct {
		const char *name, *help;
		json_int_t (*value)(json_t *service);
	} families[] = {
		{ "service_running", "Whether the service runs on this node.", service_running },
		{ "service_fit", "Whether this node could run the service.", service_fit },
		{ "service_paused", "Whether the service is paused.", service_paused },
		{ "service_standby", "Whether standby keeps the service off this node.",
		  service_standby },
		{ "service_stopped", "Whether klease stop is in force.", service_stopped },
		{ "service_failures_total", "Tenures that ended in a failure.", service_failures },
		{ "service_fit_standbys", "Nodes that are ready to take the service over.",
		  service_fit_standbys },
		{ "service_unknown_nodes", "Nodes that are up, but did not say how the service is.",
		  service_unknown_nodes },
		{ "service_files_differ", "Whether the nodes use different service files.",
		  service_files_differ },
		{ "service_edit_pending", "Whether an edit of a service file awaits a reload.",
		  service_edit_pending },
		{ "service_current_copies", "Nodes that have every write to the DRBD resources.",
		  service_current_copies },
	};
	struct view view;
	json_t *service;
	size_t i, j, lines;

	view_take(&view, conn, NULL);
	for (i = 0; i < ARRAY_SIZE(families); i++) {
		lines = 0;
		json_array_foreach(view.services, j, service) {
			/* All that is known of a silent supervisor is that it cannot be relied on. */
			if (!is_supervised_here(service) || families[i].value(service) < 0 ||
			    (state_is_named(service, STATE_UNKNOWN) &&
			     families[i].value != service_fit))
				continue;
			if (!lines++)
				print_family(families[i].name, families[i].help);
			printf("klease_%s{", families[i].name);
			put_label(stdout, "service", state_text(service, "name"));
			printf("} %" JSON_INTEGER_FORMAT "\n", families[i].value(service));
		}
	}
}

static int metrics(int argc, char **argv)
{
	struct klease_conn *conn;
	struct section s;

	no_options(argc, argv);
	no_more_operands(argc, argv);
	conn = klease_connect();
	if (!conn && errno != ENODEV)
		die_library(-errno, NULL);

	printf("# HELP klease_up Whether the node is running.\n# TYPE klease_up gauge\nklease_up %d\n",
	       conn && !klease_get_node(conn, NULL, NULL));
	print_services(conn);
	if (!conn)
		return 0;
	end(&s, klease_get_node(conn, gather, BEGIN(&s, node_metrics, NULL)));
	end(&s, klease_get_peers(conn, gather, BEGIN(&s, peer_metrics, label_peer)));
	end(&s, klease_get_leases(conn, NULL, gather_own, BEGIN(&s, lease_metrics, label_lease)));
	end(&s, klease_get_gates(conn, gather, BEGIN(&s, gate_metrics, label_gate)));
	klease_disconnect(conn);
	return 0;
}

const struct command cmd_metrics = {
	.name = "metrics",
	.arguments = "",
	.summary = "Print the state of this node for Prometheus",
	.details = "A node that is not running gives 'klease_up 0', and no error.\n",
	.run = metrics,
};
