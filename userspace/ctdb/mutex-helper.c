// SPDX-License-Identifier: GPL-2.0
/*
 * A cluster mutex helper for CTDB. It prints one digit, and after a 0 has the
 * mutex for as long as it runs. So it exits as soon as a renewal is overdue,
 * which leaves CTDB a third of the TTL to step down if the voters are out of reach.
 */
#include <errno.h>
#include <klease.h>
#include <poll.h>
#include <signal.h>
#include <sys/prctl.h>
#include <unistd.h>

#define TAKEN "0"
#define CONTENDED "1"
#define FAILED "3"

static int answer(const char *digit)
{
	if (*digit == *FAILED)
		fprintf(stderr, "klease ctdb-mutex-helper: %s\n", klease_error());
	return write(STDOUT_FILENO, digit, 1) != 1 || *digit != *TAKEN;
}

int main(int argc, char **argv)
{
	struct pollfd fds[2] = { { .fd = STDOUT_FILENO }, { .events = POLLIN } };
	pid_t parent = getppid();
	struct klease *lease;
	uint64_t ttl;
	int err;

	if (argc < 2 || argc > 3 || *argv[1] == '-') {
		fputs("usage: ctdb-mutex-helper LEASE [TTL]\n", stderr);
		return write(STDOUT_FILENO, FAILED, 1) < 0 ? 1 : 64;
	}
	/* The helper must not outlive CTDB, which may be gone already. */
	if (prctl(PR_SET_PDEATHSIG, SIGKILL) || getppid() != parent)
		return 1;

	lease = klease_open();
	if (!lease ||
	    (argv[2] && (klease_parse_duration(argv[2], &ttl) || klease_set_ttl(lease, ttl))))
		return answer(FAILED);
	err = klease_acquire(lease, argv[1], 0);
	if (err)
		return answer(err == -EAGAIN ? CONTENDED : FAILED);
	/* If this process is too slow to exit, the kernel kills it. */
	if (klease_bind(lease))
		return answer(FAILED);
	if (answer(TAKEN))
		return 1;

	/* SIGTERM from CTDB or the kernel also ends the wait. A pipe error means no reader. */
	fds[1].fd = klease_fd(lease);
	while (klease_update(lease) == KLEASE_STATE_HELD && !fds[0].revents)
		poll(fds, 2, -1);
	return 1;
}
