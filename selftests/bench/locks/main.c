// SPDX-License-Identifier: GPL-2.0
/*
 * Usage: bench-locks TTL_MS COMMAND, where SYSTEM is klease, dlm or dlm-mastered:
 *
 *   echo                              answer the floor
 *   latency COUNT PEER PEER SYSTEM... the floor and these in turn, a line for each round
 *   cycle SYSTEM WIDTH SECONDS        acquisitions and releases a second
 *   contend SYSTEM NAME SECONDS       grants
 *   hold SYSTEM NAME                  say "held", and sleep
 *   heir SYSTEM COUNT HOLDER          the other end of:
 *   victim SYSTEM COUNT HEIR          from killing a holder until the heir has said that it holds
 *   steps PEER PEER                   see steps.c
 *   many PREFIX FROM TO, inherit PREFIX COUNT, census, endure SECONDS, check
 *
 * Times are printed in nanoseconds.
 */
#include <signal.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include "bench.h"

#define WARM_UP 100
/* Between samples, so that what one leaves behind does not fall into the next. */
#define PAUSE_US 2000

uint64_t ttl;

/* It counts in place, since snprintf() would be a twentieth of what is measured. */
const char *new_name(void)
{
	static char name[32];
	static int len;
	int i;

	len = len ?: snprintf(name, sizeof(name), "b%d-00000000", getpid());
	for (i = len - 1; name[i]++ == '9'; i--)
		name[i] = '0';
	return name;
}

static const struct system *system_named(const char *name)
{
	if (!strcmp(name, mastered_system.name))
		return &mastered_system;
	return strcmp(name, "dlm") ? &klease_system : &dlm_system;
}

static const struct system *open_system(const char *name)
{
	system_named(name)->open();
	return system_named(name);
}

static void latency(int count, char **args)
{
	const struct system *systems[4] = { &floor_system };
	int round, i, nr;

	floor_peers = args;
	floor_system.open();
	for (nr = 1; nr < 4 && args[1 + nr]; nr++)
		systems[nr] = open_system(args[1 + nr]);
	setvbuf(stdout, malloc(1 << 20), _IOFBF, 1 << 20);

	for (round = -WARM_UP; round < count; round++) {
		for (i = 0; i < nr; i++) {
			const char *name = new_name();
			uint64_t start = now(), took;

			systems[i]->acquire(name);
			took = now() - start;
			systems[i]->release();
			usleep(PAUSE_US);
			if (round >= 0)
				printf("%" PRIu64 "%c", took, i == nr - 1 ? '\n' : ' ');
		}
	}
}

static void await(int fd)
{
	char word;

	if (read(fd, &word, 1) != 1)
		err(1, "the other side is silent");
}

static void victim(const struct system *system, int count, const char *heir)
{
	int fd = udp_open(HEIR_PORT), held[2];
	uint64_t start;
	pid_t child;

	while (count-- && !pipe(held)) {
		child = fork();
		if (!child) {
			system->open();
			system->acquire("victim");
			_exit(write(held[1], "", 1) == 1 ? pause() : 1);
		}
		close(held[1]);
		await(held[0]);
		close(held[0]);
		udp_send(fd, heir, HEIR_PORT, "", 1);
		usleep(20000);

		start = now();
		kill(child, SIGKILL);
		await(fd);
		printf("%" PRIu64 "\n", now() - start);
		waitpid(child, NULL, 0);
	}
}

static void heir(const struct system *system, int count, const char *holder)
{
	int fd = udp_open(HEIR_PORT);

	while (count--) {
		await(fd);
		system->acquire("victim");
		udp_send(fd, holder, HEIR_PORT, "", 1);
		usleep(PAUSE_US);
		system->release();
	}
}

static void contend(const struct system *system, const char *name, int seconds)
{
	uint64_t end = now() + seconds * SECOND, grants;

	for (grants = 0; now() < end; grants++) {
		system->acquire(name);
		system->release();
	}
	printf("%" PRIu64 "\n", grants);
}

static void cycle(const struct system *system, int width, int seconds)
{
	uint64_t start = now(), count = system->cycle(width, start + seconds * SECOND);

	printf("%.0f\n", (double)count * SECOND / (now() - start));
}

int main(int argc, char **argv)
{
	const char *command = argc > 2 ? argv[2] : "";
	char **arg = argv + 3;

#define IS(name, operands) (!strcmp(command, name) && argc >= 3 + (operands))
	setlinebuf(stdout);
	ttl = argc > 2 ? atoi(argv[1]) * MS : 0;
	if (IS("echo", 0)) {
		udp_echo();
	} else if (IS("latency", 4)) {
		latency(atoi(arg[0]), arg + 1);
	} else if (IS("cycle", 3)) {
		cycle(open_system(arg[0]), atoi(arg[1]), atoi(arg[2]));
	} else if (IS("contend", 3)) {
		contend(open_system(arg[0]), arg[1], atoi(arg[2]));
	} else if (IS("hold", 2)) {
		open_system(arg[0])->acquire(arg[1]);
		puts("held");
		sleep(600);
	} else if (IS("victim", 3)) {
		victim(system_named(arg[0]), atoi(arg[1]), arg[2]);
	} else if (IS("heir", 3)) {
		heir(open_system(arg[0]), atoi(arg[1]), arg[2]);
	} else if (IS("many", 3)) {
		klease_many(arg[0], atoi(arg[1]), atoi(arg[2]));
	} else if (IS("inherit", 2)) {
		klease_inherit(arg[0], atoi(arg[1]));
	} else if (IS("census", 0)) {
		klease_census();
	} else if (IS("endure", 1)) {
		klease_endure(atoi(arg[0]));
	} else if (IS("steps", 2)) {
		floor_peers = arg;
		klease_steps();
	} else if (IS("check", 0)) {
		klease_time_check();
	} else {
		errx(2, "unknown command, or too few operands");
	}
	return 0;
}
