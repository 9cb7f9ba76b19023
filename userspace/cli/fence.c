// SPDX-License-Identifier: GPL-2.0
#include <strings.h>
#include <unistd.h>

#include "fence.h"

#define DM_NAME_CHARS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789#+-.:=@_"

struct arguments {
	struct gate_options options;
	const char *name, *interface;
	const char *lease, *target;
};

void gate_option(struct gate_options *options, int option)
{
	switch (option) {
	case 'g':
		options->margin = duration_option("--guard");
		if (options->margin < 1000 || options->margin > KLEASE_TTL_MAX / 2)
			die_usage("--guard must be from 1us to half the TTL");
		break;
	case 's':
		if (!gate_takes_policy(optarg))
			die_usage("--on-stuck takes log, reboot or panic");
		options->on_stuck = optarg;
		break;
	case 'r':
	case 'R':
		options->no_reserve = option == 'R';
		break;
	}
}

/* For the subcommands that make a gate: options, LEASE, and @what. */
static struct arguments parse(int argc, char **argv, const struct option *options, const char *what)
{
	struct arguments args = { .options = GATE_DEFAULTS };
	int c;

	while ((c = next_option(argc, argv, "", options)) != -1) {
		if (c == 'N')
			args.name = optarg;
		else if (c == 'd')
			args.interface = optarg;
		else
			gate_option(&args.options, c);
	}
	args.lease = operand(argc, argv, "the lease name");
	args.target = operand(argc, argv, what);
	no_more_operands(argc, argv);
	check_lease_name(args.lease);
	return args;
}

static int report(int err, const char *gate)
{
	if (err)
		say("%s: %s", gate, klease_error());
	return err ? exit_status(err) : 0;
}

static int note_if_shut(const struct klease_msg *msg, void *data)
{
	const char *name = data;

	if (!strcmp(klease_msg_string(msg, KLEASE_A_GATE), name) &&
	    !klease_msg_has(msg, KLEASE_A_OPEN))
		say("%s starts shut; get the lease, then run 'klease fence rearm %s'", name, name);
	return 0;
}

static int fence_disk(int argc, char **argv)
{
	static const struct option options[] = { GATE_OPTIONS, WITH_VALUE("name", 'N'), {} };
	struct arguments args = parse(argc, argv, options, "the device");
	struct klease_conn *conn;
	int status;

	if (!args.name)
		die_usage("--name is missing");
	if (!*args.name || args.name[strspn(args.name, DM_NAME_CHARS)] ||
	    strlen(args.name) > DM_NAME_MAX)
		die_usage("--name takes up to %d of a-z 0-9 # + - . : = @ _", DM_NAME_MAX);

	conn = connect_or_die();
	status = gate_create(args.lease, args.target, args.name, &args.options);
	if (!status)
		klease_get_gates(conn, note_if_shut, (void *)args.name);
	return status;
}

static int fence_ip(int argc, char **argv)
{
	static const struct option options[] = { WITH_VALUE("guard", 'g'),
						 WITH_VALUE("dev", 'd'),
						 {} };
	struct arguments args = parse(argc, argv, options, "the address");

	if (!args.interface)
		die_usage("--dev is missing");
	return report(klease_fence_ip(connect_or_die(), args.lease, args.target, args.interface,
				      args.options.margin),
		      args.target);
}

/* Decimal or 0x hexadecimal, as in nft. Returns the end of the number, or NULL. */
static const char *parse_u32(const char *text, uint32_t *value)
{
	unsigned long long number;
	char *end;

	if (*text < '0' || *text > '9')
		return NULL;
	number = strtoull(text, &end, strncasecmp(text, "0x", 2) ? 10 : 16);
	*value = number;
	return number <= UINT32_MAX ? end : NULL;
}

static bool parse_mark(const char *text, uint32_t *mark, uint32_t *mask)
{
	*mask = UINT32_MAX;
	text = parse_u32(text, mark);
	if (text && *text == '/')
		text = parse_u32(text + 1, mask);
	return text && !*text;
}

static int fence_mark(int argc, char **argv)
{
	static const struct option options[] = { WITH_VALUE("guard", 'g'), {} };
	struct arguments args = parse(argc, argv, options, "the mark");
	uint32_t mark, mask;

	if (!parse_mark(args.target, &mark, &mask))
		die_usage("'%s' is not a mark, like 7 or 0x100/0xf00", args.target);
	return report(klease_fence_mark(connect_or_die(), args.lease, mark, mask,
					args.options.margin),
		      args.target);
}

static int fence_list(int argc, char **argv)
{
	struct listing listing = { json_option(argc, argv) ? json_gate : NULL, print_gate, 0 };

	no_more_operands(argc, argv);
	return listing_end(&listing, klease_get_gates(connect_or_die(), listing_add, &listing));
}

struct selection {
	const char *wanted;
	json_t *by_gate, *by_lease; /* arrays of [type, name] */
};

/* @gate is ADDRESS[%INTERFACE]/LENGTH, and @wanted may leave out either of the last two. */
static bool names_address(const char *wanted, const char *gate)
{
	size_t len = strcspn(wanted, "/");

	return !strncasecmp(wanted, gate, len) && strchr("%/", gate[len]) &&
	       (!wanted[len] || !strcmp(wanted + len, strchrnul(gate, '/')));
}

static bool names_gate(const char *wanted, unsigned int type, const char *gate)
{
	uint32_t a[2], b[2];

	if (type == KLEASE_GATE_TYPE_MARK)
		return parse_mark(wanted, &a[0], &a[1]) && parse_mark(gate, &b[0], &b[1]) &&
		       !memcmp(a, b, sizeof(a));
	if (type == KLEASE_GATE_TYPE_IP)
		return names_address(wanted, gate);
	return !strcmp(strncmp(wanted, "/dev/mapper/", 12) ? wanted : wanted + 12, gate);
}

static int select_gate(const struct klease_msg *msg, void *data)
{
	unsigned int type = klease_msg_uint(msg, KLEASE_A_GATE_TYPE);
	const char *gate = klease_msg_string(msg, KLEASE_A_GATE);
	struct selection *selection = data;

	if (names_gate(selection->wanted, type, gate))
		json_array_append_new(selection->by_gate, json_pack("[is]", type, gate));
	if (!strcmp(selection->wanted, klease_msg_string(msg, KLEASE_A_NAME)))
		json_array_append_new(selection->by_lease, json_pack("[is]", type, gate));
	return 0;
}

/* Act on the gate of that name or, if there is none, on all gates of that lease. */
static int act_on_named(int argc, char **argv,
			int (*act)(struct klease_conn *conn, unsigned int type, const char *gate))
{
	struct selection selection = { NULL, json_array(), json_array() };
	struct klease_conn *conn;
	int err, status = 0;
	json_t *gates;
	size_t i;

	no_options(argc, argv);
	selection.wanted = operand(argc, argv, "the gate or lease");
	no_more_operands(argc, argv);

	conn = connect_or_die();
	err = klease_get_gates(conn, select_gate, &selection);
	if (err)
		die_library(err, NULL);
	gates = json_array_size(selection.by_gate) ? selection.by_gate : selection.by_lease;
	if (!json_array_size(gates))
		die(EX_USAGE, "%s: no such gate; see 'klease fence list'", selection.wanted);

	for (i = 0; i < json_array_size(gates); i++) {
		json_t *gate = json_array_get(gates, i);
		int failure = act(conn, json_integer_value(json_array_get(gate, 0)),
				  json_string_value(json_array_get(gate, 1)));

		if (failure)
			status = failure;
	}
	return status;
}

/* Packet gates reopen by themselves. */
static int rearm_gate(struct klease_conn *conn, unsigned int type, const char *gate)
{
	return type == KLEASE_GATE_TYPE_DISK ? gate_rearm(gate) : 0;
}

static int remove_gate(struct klease_conn *conn, unsigned int type, const char *gate)
{
	uint32_t mark, mask;

	/* A table of several segments has as many gates, which are removed together. */
	if (type == KLEASE_GATE_TYPE_DISK)
		return mapper_remove(gate);
	if (type == KLEASE_GATE_TYPE_IP)
		return report(klease_unfence_ip(conn, gate), gate);
	if (type == KLEASE_GATE_TYPE_MARK && parse_mark(gate, &mark, &mask))
		return report(klease_unfence_mark(conn, mark, mask), gate);
	say("%s: this gate belongs to another module", gate);
	return EX_USAGE;
}

static int fence(int argc, char **argv)
{
	const char *action = argc > 1 ? argv[1] : "-";

	if (*action == '-') {
		no_options(argc, argv);
		die_usage("disk, ip, mark, list, rearm or remove is missing");
	}
	argc--;
	argv++;
	if (!strcmp(action, "disk"))
		return fence_disk(argc, argv);
	if (!strcmp(action, "ip"))
		return fence_ip(argc, argv);
	if (!strcmp(action, "mark"))
		return fence_mark(argc, argv);
	if (!strcmp(action, "list"))
		return fence_list(argc, argv);
	if (!strcmp(action, "rearm"))
		return act_on_named(argc, argv, rearm_gate);
	if (!strcmp(action, "remove"))
		return act_on_named(argc, argv, remove_gate);
	die_usage("unknown action '%s'", action);
}

const struct command cmd_fence = {
	.name = "fence",
	.arguments = "disk LEASE DEVICE --name DM [--guard T] [--on-stuck P] [--no-reserve]\n"
		     "       klease fence ip LEASE ADDR/LEN --dev IF [--guard T]\n"
		     "       klease fence mark LEASE MARK[/MASK] [--guard T]\n"
		     "       klease fence list [--json]\n"
		     "       klease fence rearm|remove GATE|LEASE",
	.summary = "Put a disk, an address or marked packets under a lease",
	.details = GATE_HELP
	"\nA disk gate is /dev/mapper/DM. It belongs to the current tenure, and after that\n"
	"stays shut until it is re-armed. The other gates open with each tenure.\n",
	.run = fence,
};
