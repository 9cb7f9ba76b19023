// SPDX-License-Identifier: GPL-2.0
/*
 * klease guard --test: stop feeding the watchdog, and keep writing down how long ago that was.
 * What the file says after the next boot is how long the device took to reset the machine.
 */
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/file.h"
#include "guard.h"

#define TRIAL_FILE KLEASE_STATE_DIR "/guard-test"
/* The text has a fixed length and fits in a sector, so that each write is atomic. */
#define TRIAL_FORMAT \
	"klease-guard-test 1\ntimeout %3d\nallowed-ms %8llu\nelapsed-ms %8llu\ndevice %s\n"
#define TRIAL_SCAN "klease-guard-test 1 timeout %d allowed-ms %llu elapsed-ms %llu device %32[^\n]"
#define WRITE_INTERVAL_US 20000
/* A device that exceeds its allowed time by this factor is assumed never to reset. */
#define GIVE_UP_FACTOR 3

struct trial {
	int timeout;
	unsigned long long allowed_ms, elapsed_ms;
	char identity[33];
};

static bool trial_load(struct trial *trial)
{
	FILE *file = fopen(TRIAL_FILE, "re");
	bool found;

	*trial = (struct trial){};
	found = file && fscanf(file, TRIAL_SCAN, &trial->timeout, &trial->allowed_ms,
			       &trial->elapsed_ms, trial->identity) >= 3;
	if (file)
		fclose(file);
	return found && trial->timeout > 0;
}

static bool trial_store(int fd, const struct trial *trial)
{
	char *text = compose(TRIAL_FORMAT, trial->timeout, trial->allowed_ms, trial->elapsed_ms,
			     trial->identity);
	bool stored = pwrite(fd, text, strlen(text), 0) == (ssize_t)strlen(text) && !fdatasync(fd);

	free(text);
	return stored;
}

static bool gave_up(const struct trial *trial)
{
	return trial->elapsed_ms >= GIVE_UP_FACTOR * trial->allowed_ms;
}

static void describe(const struct trial *trial)
{
	printf("%s, with a timeout of %ds, %s %.2fs; the guard allowed %.2fs.\n", trial->identity,
	       trial->timeout,
	       gave_up(trial) ? "did not reset the machine within" : "reset the machine after",
	       trial->elapsed_ms / 1e3, trial->allowed_ms / 1e3);
}

/* Tells the result of the last test, and returns an exit status; -1 if there has been none. */
int trial_report(void)
{
	struct trial trial;

	if (!trial_load(&trial))
		return -1;
	fputs("The last test: ", stdout);
	describe(&trial);
	return trial.elapsed_ms > trial.allowed_ms;
}

/* Why the last test of this device speaks against a reset within @reach, or NULL. */
const char *trial_problem(const struct watchdog *watchdog, uint64_t reach)
{
	struct trial trial;
	uint64_t expected;

	if (!trial_load(&trial) || strcmp(trial.identity, watchdog->identity))
		return NULL;
	if (gave_up(&trial))
		return "in its last test the watchdog did not reset the machine; see 'klease guard --test'";
	expected = trial.elapsed_ms * NSEC_PER_MSEC * watchdog->timeout / trial.timeout;
	if (expected <= reach)
		return NULL;
	return compose(
		"by its last test the watchdog takes %s to reset the machine, but %s are allowed; %s",
		format_duration(expected).s, format_duration(reach).s,
		"raise --stages or --tolerance");
}

bool trial_confirmed(const char *node)
{
	char answer[KLEASE_NODE_NAME_MAX + 3];

	printf("A test RESETS THIS MACHINE, as a power cut would. Move its services away first.\n"
	       "To go on, type the name of this node, %s: ",
	       node);
	fflush(stdout);
	if (!fgets(answer, sizeof(answer), stdin))
		*answer = '\0';
	answer[strcspn(answer, "\r\n")] = '\0';
	if (strcmp(answer, node))
		puts("\nNot tested.");
	return !strcmp(answer, node);
}

/* For a watchdog that has just been set up. Returns only if there was no reset. */
int trial_run(struct watchdog *watchdog, uint64_t reach)
{
	struct trial trial = { .timeout = watchdog->timeout, .allowed_ms = reach / NSEC_PER_MSEC };
	int fd = open(TRIAL_FILE, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0644);
	bool stored;
	uint64_t fed;

	memcpy(trial.identity, watchdog->identity, sizeof(trial.identity));
	stored = fd >= 0 && trial_store(fd, &trial) && !kl_sync_parent(TRIAL_FILE);
	if (stored)
		puts("After the boot, run 'klease guard --test' again for the result.");
	fflush(stdout);
	fed = monotonic();
	stored = stored && watchdog_feed(watchdog);
	while (stored && !gave_up(&trial)) {
		usleep(WRITE_INTERVAL_US);
		trial.elapsed_ms = (monotonic() - fed) / NSEC_PER_MSEC;
		stored = trial_store(fd, &trial);
	}
	if (stored) {
		describe(&trial);
	} else {
		say(TRIAL_FILE ": %m");
		unlink(TRIAL_FILE);
	}
	watchdog_close(watchdog);
	return stored ? EXIT_FAILURE : EX_OSERR;
}
