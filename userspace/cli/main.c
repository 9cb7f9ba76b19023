// SPDX-License-Identifier: GPL-2.0
/* klease(8): choosing the command, its options, and errors. */
#include <stdarg.h>

#include "cli.h"

static const struct command *const commands[] = {
	&cmd_keygen,  &cmd_config,   &cmd_up,	   &cmd_reload,	  &cmd_recover, &cmd_down,
	&cmd_serve,   &cmd_services, &cmd_history, &cmd_stop,	  &cmd_start,	&cmd_promote,
	&cmd_standby, &cmd_pause,    &cmd_resume,  &cmd_run,	  &cmd_unit,	&cmd_admit,
	&cmd_permit,  &cmd_acquire,  &cmd_release, &cmd_handover, &cmd_check,	&cmd_status,
	&cmd_list,    &cmd_watch,    &cmd_metrics, &cmd_fence,	  &cmd_guard,	&cmd_revoke,
	&cmd_answer,
};

static const struct command *command;

void die_usage(const char *format, ...)
{
	char cause[REPORT_MAX - 64]; /* an argument of any length leaves room for the remedy */
	va_list args;

	va_start(args, format);
	vsnprintf(cause, sizeof(cause), format, args);
	va_end(args);
	die(EX_USAGE, "%s; see 'klease %s%s--help'", cause, command ? command->name : "",
	    command ? " " : "");
}

/* @name is that of the lease, if the failure is about one. */
void die_library(int err, const char *name)
{
	if (name && *name && err != -ENAMETOOLONG)
		die(exit_status(err), "%s: %s", name, klease_error());
	die(exit_status(err), "%s", klease_error());
}

static __noreturn void command_help(void)
{
	printf("usage: klease %s%s%s\n\n%s.\n", command->name, *command->arguments ? " " : "",
	       command->arguments, command->summary);
	if (command->details)
		printf("\n%s", command->details);
	exit(0);
}

/* getopt_long(), with --help added and errors handled. @letters may start with '+'. */
int next_option(int argc, char **argv, const char *letters, const struct option *options)
{
	struct option all[24] = { { "help", no_argument, NULL, 'h' } };
	bool in_order = *letters == '+';
	char spec[32];
	size_t i;
	int c;

	for (i = 0; options && options[i].name; i++)
		all[i + 1] = options[i];
	snprintf(spec, sizeof(spec), "%s:h%s", in_order ? "+" : "", letters + in_order);

	c = getopt_long(argc, argv, spec, all, NULL);
	if (c == 'h')
		command_help();
	if (c == ':')
		die_usage("%s needs a value", argv[optind - 1]);
	if (c == '?' && optopt && strncmp(argv[optind - 1], "--", 2))
		die_usage("unknown option -%c", optopt);
	if (c == '?')
		die_usage("unknown option %s", argv[optind - 1]);
	return c;
}

const char *operand(int argc, char **argv, const char *what)
{
	if (optind >= argc)
		die_usage("%s is missing", what);
	return argv[optind++];
}

void check_lease_name(const char *name)
{
	if (!*name || strlen(name) > KLEASE_NAME_MAX)
		die(EX_USAGE, "a lease name has 1 to %d bytes", KLEASE_NAME_MAX);
}

void no_more_operands(int argc, char **argv)
{
	if (optind < argc)
		die_usage("unexpected argument '%s'", argv[optind]);
}

void no_options(int argc, char **argv)
{
	next_option(argc, argv, "", NULL);
}

bool json_option(int argc, char **argv)
{
	static const struct option options[] = { { "json", no_argument, NULL, 'j' }, {} };
	bool json = false;

	while (next_option(argc, argv, "", options) != -1)
		json = true;
	return json;
}

uint64_t duration_option(const char *option)
{
	uint64_t ns = 0;

	if (strcmp(optarg, "0") && klease_parse_duration(optarg, &ns))
		die(EX_USAGE, "%s: %s", option, klease_error());
	return ns;
}

struct klease_conn *connect_or_die(void)
{
	struct klease_conn *conn = klease_connect();

	if (!conn)
		die_library(-errno, NULL);
	return conn;
}

struct klease *open_or_die(void)
{
	struct klease *lease = klease_open();

	if (!lease)
		die_library(-errno, NULL);
	return lease;
}

static void print_commands(void)
{
	size_t i;

	puts("usage: klease COMMAND [ARGUMENTS]\n\nExclusive, time-bounded leases for a cluster.\n");
	for (i = 0; i < ARRAY_SIZE(commands); i++)
		printf("  %-10s%s\n", commands[i]->name, commands[i]->summary);
	puts("\n'klease COMMAND --help' shows details. Durations take a unit: 250ms, 2s.");
	puts("Exit status: 1 not obtained or not held, 64 usage, 69 not running or no quorum,");
	puts("71 system error, 75 lease lost, 77 permission, 78 configuration.");
}

int main(int argc, char **argv)
{
	bool wants_help = argc > 1 && (!strcmp(argv[1], "help") || !strcmp(argv[1], "--help") ||
				       !strcmp(argv[1], "-h"));
	int status = 0;
	size_t i;

	report_as("klease", print_inert);
	if (argc < 2)
		die_usage("no command given");
	for (i = 0; argc > 1 + wants_help && i < ARRAY_SIZE(commands); i++)
		if (!strcmp(argv[1 + wants_help], commands[i]->name))
			command = commands[i];

	if (command && wants_help)
		command_help();
	else if (command)
		status = command->run(argc - 1, argv + 1);
	else if (wants_help)
		print_commands();
	else if (!strcmp(argv[1], "--version"))
		puts("klease " KLEASE_VERSION);
	else
		die_usage("unknown command '%s'", argv[1]);

	if (fflush(stdout) || ferror(stdout))
		die(EX_OSERR, "cannot write the output: %m");
	return status;
}
