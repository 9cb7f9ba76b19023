// SPDX-License-Identifier: GPL-2.0
#include <errno.h>
#include <sys/random.h>
#include <sysexits.h>
#include <unistd.h>

#include "common/crypto.h"
#include "common/report.h"

/* In constant time, or a forger could learn how many bytes were right. */
bool mac_equal(const uint8_t *a, const uint8_t *b, size_t len)
{
	uint8_t differs = 0;

	while (len--)
		differs |= a[len] ^ b[len];
	return !differs;
}

/* Nonces and incarnations are unique only if really random, so there is no fallback. */
void fill_random(void *to, size_t len)
{
	if (TEMP_FAILURE_RETRY(getrandom(to, len, 0)) != (ssize_t)len)
		die(EX_OSERR, "cannot get random bytes: %m");
}
