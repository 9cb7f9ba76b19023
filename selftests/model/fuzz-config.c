// SPDX-License-Identifier: GPL-2.0
/* The input as a configuration file and as a key file. No name is resolved. */
#include <assert.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include "config/config.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t len);

static void check_config(const char *path)
{
	struct klease_config *config = calloc(1, sizeof(*config));
	unsigned int i;

	config->path = strdup(path);
	if (kl_config_parse(config)) {
		assert(!strncmp(klease_error(), path, strlen(path)));
	} else {
		assert(*config->cluster && config->key_file);
		assert(config->voters >= 1 && config->voters <= KLEASE_VOTERS_MAX);
		assert(config->max_ttl >= KLEASE_TTL_MIN && config->max_ttl <= KLEASE_TTL_MAX);
		for (i = 1; i < config->voters; i++)
			assert(strcmp(config->nodes[i - 1].name, config->nodes[i].name) < 0);
	}
	klease_config_free(config);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t len)
{
	int fd = memfd_create("input", 0);
	unsigned char keys[KLEASE_KEYS_MAX][KLEASE_KEY_LEN];
	char path[32];

	fchmod(fd, 0600);
	assert(write(fd, data, len) == (ssize_t)len);
	snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
	check_config(path);
	kl_keys_read(path, keys);
	close(fd);
	return 0;
}
