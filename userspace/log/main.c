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
	"      Print entries, including every entry acknowledged before the read\n"
	"  trim N\n"
	"      Remove the entries before number N\n"
	"  put KEY [VALUE] [--lease NAME --token T]\n"
	"      Store VALUE, or else standard input, of up to 64 KiB; with a token, only if\n"
	"      no higher token of the lease NAME has written\n"
	"  get KEY [--raw | --json]\n"
	"      Print the latest value, which outlives any trim\n"
	"  status [--json]\n"
	"      Show this node, the leader, the members and the peers\n"
	"  save FILE [--data-dir D]\n"
	"      Copy the log to FILE; with D, from that store, whose server must be stopped\n"
	"  restore FILE [--data-dir D] [-c FILE] [--node N]\n"
	"      Start a new log from that copy, on one node; the others start empty\n\n"
	"All but serve and restore take -w T or --wait T, the longest wait for an answer\n"
	"(default 30s).\n"
	"Exit status: 1 no such entry or key, 64 usage or too large, 65 an id with other\n"
	"content or a bad copy, 69 no server or no answer, 71 system error, 74 full disk or\n"
	"damaged store, 75 a higher token has written, 77 permission, 78 configuration.";

static struct serve_options serving = { .dir = DATA_DIR };
static uint64_t timeout = 30 * NSEC_PER_SEC, from, count = UINT64_MAX;
static const char *given_id, *lease, *token;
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
	case 'l':
		lease = optarg;
		break;
	case 'T':
		token = optarg;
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
		{ "lease", 1, NULL, 'l' },    { "token", 1, NULL, 'T' },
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

static void (*take_entry)(uint64_t slot, const struct entry *entry) = print_as_text;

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
			take_entry(answer->slot, &answer->entry);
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

	if (stream.in.room)
		stream_close(&stream);
	if (!request_connect(&stream) && stream.fd == -EPERM)
		die(EX_NOPERM, "the server's socket is held by a user who is neither root nor %s",
		    "the owner of " LOCAL_DIR);
	if (stream.fd < 0)
		die(EX_UNAVAILABLE,
		    "no server runs on this node; start it with 'klease-log serve'");
	while (stream.fd < 0 || !converse(&stream, ask, &answer, &deadline)) {
		if (monotonic() >= deadline)
			die(EX_UNAVAILABLE, "no answer in time%s; see 'klease-log status'",
			    ask->type == ASK_SUBMIT ? ", though the request may still take effect" :
						      "");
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

/* @text, or else standard input. */
static struct entry given_data(const char *text, size_t most, const char *too_long)
{
	static char input[ENTRY_DATA_MAX + 1];
	size_t len = text ? strlen(text) : fread(input, 1, most + 1, stdin);

	if (ferror(stdin))
		die(EX_OSERR, "cannot read the input: %m");
	if (len > most)
		die(EX_USAGE, "%s", too_long);
	return (struct entry){ .kind = ENTRY_DATA,
			       .data = (const uint8_t *)(text ?: input),
			       .len = len };
}

static void append(const char *text)
{
	printf("%" PRIu64 "\n",
	       submit(given_data(
		       text, ENTRY_DATA_MAX,
		       "an entry has at most 1048576 bytes (1 MiB); nothing was appended")));
}

static const char *key_operand(const char *key)
{
	if (!key || !*key || strlen(key) > PUT_NAME_MAX)
		die(EX_USAGE, "give a key of 1 to %d bytes", PUT_NAME_MAX);
	return key;
}

static void put(const char *key, const char *text)
{
	uint64_t number = token ? parse_whole(token) : 0;
	struct entry entry;

	if (!lease != !token)
		die(EX_USAGE, "--lease and --token go together");
	if (lease && strlen(lease) > PUT_NAME_MAX)
		die(EX_USAGE, "a lease name has at most %d bytes", PUT_NAME_MAX);
	entry = given_data(text, VALUE_MAX,
			   "a value has at most 65536 bytes (64 KiB); nothing was stored");
	entry = put_encode(key, lease ?: "", entry.data, entry.len);
	entry.token = number;
	submit(entry);
}

static void take_value(uint64_t slot, const struct entry *entry)
{
	print_value(entry, raw, json);
}

static void ask_values(const char *key, uint8_t flags)
{
	call(&(struct msg){ .type = ASK_GET,
			    .flags = flags,
			    .entry = { .kind = ENTRY_DATA,
				       .data = (const uint8_t *)key,
				       .len = strlen(key) } });
}

static void get(const char *key)
{
	take_entry = take_value;
	count = 1;
	ask_values(key, 0);
	if (count)
		die(1, "there is no key '%s'", key);
}

static const char *file_operand(const char *command, const char *operand)
{
	if (!operand || !*operand)
		die(EX_USAGE, "%s needs the name of a file", command);
	return operand;
}

static void save(const char *file)
{
	uint64_t last;

	copy_begin(file);
	take_entry = copy_add;
	if (has_dir) {
		last = offline_read(serving.dir, copy_add);
	} else {
		last = call(&(struct msg){ .type = ASK_READ, .flags = MSG_QUORUM }).slot;
		ask_values("", ASK_PREFIX);
	}
	copy_end(last);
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
	} else if (!strcmp(command, "put")) {
		operand = key_operand(parse(argc, argv, "wlT", 2));
		put(operand, argv[optind + 1]);
	} else if (!strcmp(command, "get")) {
		get(key_operand(parse(argc, argv, "wjr", 1)));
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
