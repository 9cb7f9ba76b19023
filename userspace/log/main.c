// SPDX-License-Identifier: GPL-2.0
/* klease-log(8): the commands. */
#include <blake2.h>
#include <getopt.h>
#include <signal.h>

#include "copy.h"
#include "log/server/serve.h"
#include "print.h"

#define DATA_DIR "/var/lib/klease-log"
#define RETRY_US 50000

static const char help[] =
	"usage: klease-log COMMAND [ARGUMENTS]\n\n"
	"A small, durable log, replicated on the voters of a klease cluster.\n\n"
	"  serve [--data-dir D] [-c FILE] [--node N] [--ttl T]\n"
	"      Keep this node's copy, by default in " DATA_DIR "\n"
	"  append [TEXT] [--id ID]\n"
	"      Add TEXT, or else standard input, of up to 1 MiB; print its number\n"
	"  read [--from N] [--count N] [--follow] [--quorum] [--raw | --json]\n"
	"      Print entries, with all that were acknowledged before\n"
	"  trim N\n"
	"      Remove the entries before number N\n"
	"  status [--json]\n"
	"      Show this node, the leader, the members and the peers\n"
	"  save FILE [--data-dir D]\n"
	"      Copy the log to FILE; with D, from that store, while no server has it\n"
	"  restore FILE [--data-dir D] [-c FILE] [--node N]\n"
	"      Start a new log from that copy, on one node; the others start empty\n\n"
	"All but serve and restore take -w T or --wait T, the longest wait for an answer\n"
	"(default 30s).\n"
	"Exit status: 1 no such entry, 64 usage or too large, 65 an id with other content\n"
	"or a bad copy, 69 no server or no answer, 71 system error, 74 full disk or damaged\n"
	"store, 77 permission, 78 configuration.";

static struct serve_options serving = { .dir = DATA_DIR };
static uint64_t timeout = 30 * NSEC_PER_SEC, from, count = UINT64_MAX;
static const char *given_id;
static uint8_t read_flags;
static bool json, raw, has_dir;

static uint64_t parse_whole(const char *text)
{
	char *end;
	uint64_t value = (errno = 0, strtoull(text, &end, 10));

	if (*text < '0' || *text > '9' || *end || errno)
		die(EX_USAGE, "'%s' is not a whole number", text);
	return value;
}

static void duration(uint64_t *to)
{
	if (klease_parse_duration(optarg, to))
		die(EX_USAGE, "%s", klease_error());
}

static void take_option(int c)
{
	switch (c) {
	case 'c':
		serving.config = optarg;
		break;
	case 'n':
		serving.node = optarg;
		break;
	case 'd':
		serving.dir = optarg;
		has_dir = true;
		break;
	case 't':
		duration(&serving.ttl);
		break;
	case 'w':
		duration(&timeout);
		break;
	case 'i':
		given_id = optarg;
		break;
	case 'F':
		from = parse_whole(optarg);
		break;
	case 'C':
		count = parse_whole(optarg);
		break;
	case 'f':
	case 'q':
		read_flags |= c == 'f' ? ASK_FOLLOW : MSG_QUORUM;
		break;
	default:
		*(c == 'j' ? &json : &raw) = true;
	}
}

static const char *name_of(const struct option *option, int c)
{
	while (option->val != c)
		option++;
	return option->name;
}

/* Takes the options whose letters are @allowed, and returns the operand, if any. */
static const char *parse(int argc, char **argv, const char *allowed, int operands)
{
	static const struct option options[] = {
		{ "config", 1, NULL, 'c' },   { "node", 1, NULL, 'n' },
		{ "data-dir", 1, NULL, 'd' }, { "ttl", 1, NULL, 't' },
		{ "wait", 1, NULL, 'w' },     { "id", 1, NULL, 'i' },
		{ "from", 1, NULL, 'F' },     { "count", 1, NULL, 'C' },
		{ "follow", 0, NULL, 'f' },   { "quorum", 0, NULL, 'q' },
		{ "json", 0, NULL, 'j' },     { "raw", 0, NULL, 'r' },
		{ "help", 0, NULL, 'h' },     {},
	};
	int c;

	while ((c = getopt_long(argc, argv, ":c:w:fh", options, NULL)) != -1) {
		if (c == 'h')
			exit(puts(help) < 0);
		if (!strchr(allowed, c))
			die(EX_USAGE,
			    "%s: bad option or missing value at '%s'; see 'klease-log --help'",
			    argv[0], argv[optind - 1]);
		/* Most likely a shell variable that is not set. */
		if (optarg && !*optarg)
			die(EX_USAGE, "%s: the value of --%s is empty", argv[0],
			    name_of(options, c));
		take_option(c);
	}
	if (argc - optind > operands)
		die(EX_USAGE, "unexpected argument '%s'; see 'klease-log --help'",
		    argv[optind + operands]);
	return argv[optind];
}

static void (*take_entry)(const struct entry *entry) = print_as_text;

/* One connection's worth. False if it broke, and then @ask is what is left to ask. */
static bool converse(struct stream *stream, struct msg *ask, struct msg *answer, uint64_t *deadline)
{
	bool following = false;
	long len;

	/* A server that refuses says why before it hangs up. */
	request_send(stream, ask, *deadline);
	while ((len = request_receive(stream, answer, following ? UINT64_MAX : *deadline))) {
		if (answer->type == TELL_ERROR)
			die(answer->slot, "%.*s", (int)answer->entry.len, answer->entry.data);
		if (answer->type == TELL_ENTRY) {
			take_entry(&answer->entry);
			ask->slot = answer->entry.index + 1;
			*deadline = monotonic() + timeout;
			if (!--count || ferror(stdout))
				return true;
		} else if (answer->type == TELL_DONE) {
			if (!(ask->flags & ASK_FOLLOW))
				return true;
			following = true;
		}
		buffer_take(&stream->in, len);
	}
	if (following)
		*deadline = monotonic() + timeout;
	return false;
}

/* If the server restarts, it is asked again: a submission has an id, and so counts once. */
static struct msg call(struct msg *ask)
{
	uint64_t deadline = monotonic() + timeout;
	static struct stream stream;
	struct msg answer;

	if (!request_connect(&stream) && stream.fd == -EPERM)
		die(EX_NOPERM, "the server's socket is held by a user who is neither root nor %s",
		    "the owner of " LOCAL_DIR);
	if (stream.fd < 0)
		die(EX_UNAVAILABLE,
		    "no server runs on this node; start it with 'klease-log serve'");
	while (stream.fd < 0 || !converse(&stream, ask, &answer, &deadline)) {
		if (monotonic() >= deadline)
			die(EX_UNAVAILABLE, "no answer in time%s; see 'klease-log status'",
			    ask->type == ASK_SUBMIT ? ", though it may yet take effect" : "");
		stream_close(&stream);
		usleep(RETRY_US);
		request_connect(&stream);
	}
	return answer;
}

static uint64_t submit(struct entry entry)
{
	struct msg ask = { .type = ASK_SUBMIT, .entry = entry };

	if (given_id)
		blake2b(ask.entry.id, given_id, NULL, PAXOS_ID_LEN, strlen(given_id), 0);
	else
		request_new_id(ask.entry.id);
	return call(&ask).slot;
}

static void append(const char *text)
{
	static char input[ENTRY_DATA_MAX + 1];
	size_t len = text ? strlen(text) : fread(input, 1, sizeof(input), stdin);

	if (ferror(stdin))
		die(EX_OSERR, "cannot read the input: %m");
	if (len > ENTRY_DATA_MAX)
		die(EX_USAGE, "an entry has at most %u bytes (1 MiB); nothing was appended",
		    ENTRY_DATA_MAX);
	printf("%" PRIu64 "\n",
	       submit((struct entry){
		       .kind = ENTRY_DATA, .data = (const uint8_t *)(text ?: input), .len = len }));
}

static const char *file_operand(const char *command, const char *operand)
{
	if (!operand || !*operand)
		die(EX_USAGE, "%s needs the name of a file", command);
	return operand;
}

static void save(const char *file)
{
	copy_begin(file);
	take_entry = copy_add;
	if (has_dir)
		copy_end(offline_read(serving.dir, copy_add));
	else
		copy_end(call(&(struct msg){ .type = ASK_READ, .flags = MSG_QUORUM }).slot);
}

static void restore(const char *file)
{
	copy_open(file);
	offline_restore_begin(&serving);
	offline_restore_end(copy_read(offline_restore_add));
}

static void status(void)
{
	struct msg answer = call(&(struct msg){ .type = ASK_STATUS });

	print_status((const char *)answer.entry.data, answer.entry.len, json);
}

static void read_entries(void)
{
	if (raw || json)
		take_entry = raw ? print_as_bytes : print_as_json;
	if (count)
		call(&(struct msg){ .type = ASK_READ, .flags = read_flags, .slot = from });
}

static void run(const char *command, int argc, char **argv)
{
	const char *operand;

	if (!strcmp(command, "serve")) {
		parse(argc, argv, "cndt", 0);
		exit(serve(&serving));
	} else if (!strcmp(command, "append")) {
		append(parse(argc, argv, "wi", 1));
	} else if (!strcmp(command, "read")) {
		parse(argc, argv, "wFCfqjr", 0);
		read_entries();
	} else if (!strcmp(command, "trim")) {
		operand = parse(argc, argv, "w", 1);
		if (!operand)
			die(EX_USAGE, "trim needs the number of the first entry to keep");
		submit((struct entry){ .kind = ENTRY_TRIM, .trim = parse_whole(operand) });
	} else if (!strcmp(command, "status")) {
		parse(argc, argv, "wj", 0);
		status();
	} else if (!strcmp(command, "save")) {
		save(file_operand(command, parse(argc, argv, "wd", 1)));
	} else if (!strcmp(command, "restore")) {
		restore(file_operand(command, parse(argc, argv, "cnd", 1)));
	} else if (!strcmp(command, "help") || !strcmp(command, "--help") ||
		   !strcmp(command, "-h")) {
		puts(help);
	} else if (!strcmp(command, "--version")) {
		puts("klease-log " KLEASE_VERSION);
	} else {
		die(EX_USAGE, "unknown command '%s'; see 'klease-log --help'", command);
	}
}

int main(int argc, char **argv)
{
	report_as("klease-log", print_masked);
	/* A write then fails, and is reported. */
	signal(SIGXFSZ, SIG_IGN);
	if (argc < 2)
		die(EX_USAGE, "no command given; see 'klease-log --help'");
	run(argv[1], argc - 1, argv + 1);
	if (fflush(stdout) || ferror(stdout))
		die(EX_OSERR, "cannot write the output: %m");
	return 0;
}
