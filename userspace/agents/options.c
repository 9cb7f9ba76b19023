// SPDX-License-Identifier: GPL-2.0
/* The options of a fence agent: flags or, with none, KEY=VALUE lines on standard input. */
#include <getopt.h>

#include "agent.h"

#define SECONDS_MAX 86400

static const struct {
	const char *key, *flag, *argument, *type, *meaning;
	char letter;
} parameters[] = {
	{ "action", "action", "action", "string", "Fencing action (default: reboot)", 'o' },
	{ "plug", "plug", "node", "string", "The node, as klease.conf names it", 'n' },
	{ "delay", "delay", "seconds", "second", "Wait this long before off or reboot", 0 },
	{ "power_timeout", "power-timeout", "seconds", "second",
	  "Give up after this long (default: 3 times max-ttl, plus 10)", 0 },
};

static const char *const actions[] = {
	"on", "off", "reboot", "status", "list", "monitor", "metadata", "validate-all",
};

static uint64_t parse_time(const char *key, const char *text)
{
	char *end;
	double value = strtod(text, &end);

	if (end == text || (*end && strcmp(end, "s")) || !(value >= 0 && value <= SECONDS_MAX))
		die(EXIT_FAILURE, "%s is a number of seconds, not '%s'", key, text);
	return value * NSEC_PER_SEC;
}

/* Cluster managers pass on keys of their own, so others are ignored. */
static void take(struct request *request, const char *key, const char *value)
{
	if (!strcmp(key, "action") || !strcmp(key, "option"))
		request->action = value;
	else if (!strcmp(key, "plug") || !strcmp(key, "port") ||
		 (!strcmp(key, "nodename") && !request->plug))
		request->plug = value;
	else if (!strcmp(key, "delay"))
		request->delay = parse_time(key, value);
	else if (!strcmp(key, "power_timeout"))
		request->timeout = parse_time(key, value);
}

static void read_lines(struct request *request)
{
	char *line = NULL, *value;
	size_t size = 0;

	for (; getline(&line, &size, stdin) > 0; line = NULL, size = 0) {
		value = strchr(line, '=');
		if (!value)
			continue;
		*value++ = '\0';
		value += strspn(value, " \t\"");
		value[strcspn(value, " \t\"\r\n")] = '\0';
		line += strspn(line, " \t");
		line[strcspn(line, " \t")] = '\0';
		take(request, line, value);
	}
}

static __noreturn void print_help(void)
{
	size_t i;

	puts("usage: fence_klease [OPTIONS]\n\nFence a node whose klease guard has a watchdog.\n");
	for (i = 0; i < ARRAY_SIZE(parameters); i++)
		printf("  %-4s--%-15s%s\n",
		       parameters[i].letter ? compose("-%c,", parameters[i].letter) : "",
		       parameters[i].flag, parameters[i].meaning);
	fputs("\nActions:", stdout);
	for (i = 0; i < ARRAY_SIZE(actions); i++)
		printf(" %s", actions[i]);
	puts("\nWith no options, it reads KEY=VALUE lines from standard input.");
	exit(0);
}

static void read_flags(struct request *request, int argc, char **argv)
{
	struct option options[ARRAY_SIZE(parameters) + 4] = {
		{ "help", no_argument, NULL, 'h' },
		{ "version", no_argument, NULL, 'V' },
		{ "verbose", no_argument, NULL, 'v' },
	};
	size_t i;
	int c;

	/* One that has no letter goes by its number, from 1. */
	for (i = 0; i < ARRAY_SIZE(parameters); i++)
		options[3 + i] = (struct option){ parameters[i].flag, required_argument, NULL,
						  parameters[i].letter ?: (int)i + 1 };
	while ((c = getopt_long(argc, argv, ":o:n:hVv", options, NULL)) != -1) {
		if (c == 'h')
			print_help();
		if (c == 'V')
			exit(puts(KLEASE_VERSION) < 0);
		if (c == '?' || c == ':')
			die(EXIT_FAILURE, "%s %s; see 'fence_klease --help'", argv[optind - 1],
			    c == '?' ? "is not an option" : "needs a value");
		for (i = 0; i < ARRAY_SIZE(parameters); i++)
			if (c == options[3 + i].val)
				take(request, parameters[i].key, optarg);
	}
	if (optind < argc)
		die(EXIT_FAILURE, "unexpected argument '%s'; see 'fence_klease --help'",
		    argv[optind]);
}

void request_read(struct request *request, int argc, char **argv)
{
	*request = (struct request){ .action = "reboot" };
	if (argc > 1)
		read_flags(request, argc, argv);
	else
		read_lines(request);
}

void print_metadata(void)
{
	size_t i;

	puts("<?xml version=\"1.0\" ?>\n"
	     "<resource-agent name=\"fence_klease\" shortdesc=\"Fence agent for klease\">\n"
	     "<longdesc>fence_klease revokes the lease of a node that runs klease guard, and waits\n"
	     "until the watchdog of that node has certainly reset it.</longdesc>\n"
	     "<parameters>");
	for (i = 0; i < ARRAY_SIZE(parameters); i++)
		printf("\t<parameter name=\"%s\" unique=\"0\" required=\"0\">\n"
		       "\t\t<getopt mixed=\"%s--%s=[%s]\"/>\n"
		       "\t\t<content type=\"%s\"/>\n"
		       "\t\t<shortdesc lang=\"en\">%s</shortdesc>\n"
		       "\t</parameter>\n",
		       parameters[i].key,
		       parameters[i].letter ? compose("-%c, ", parameters[i].letter) : "",
		       parameters[i].flag, parameters[i].argument, parameters[i].type,
		       parameters[i].meaning);
	puts("</parameters>\n<actions>");
	for (i = 0; i < ARRAY_SIZE(actions); i++)
		printf("\t<action name=\"%s\"%s/>\n", actions[i], i ? "" : " automatic=\"0\"");
	puts("</actions>\n</resource-agent>");
}
