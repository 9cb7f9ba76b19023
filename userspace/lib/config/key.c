// SPDX-License-Identifier: LGPL-2.1-or-later
/* The key file: for each key a line, "klease-key-1:" and the key in hexadecimal. */
#include <sys/random.h>
#include <sys/stat.h>

#include "config.h"

#define KL_KEY_PREFIX "klease-key-1:"
#define KL_KEY_FILE_MAX 4096

int klease_keygen(FILE *out)
{
	unsigned char key[KLEASE_KEY_LEN];
	size_t i;

	if (TEMP_FAILURE_RETRY(getrandom(key, sizeof(key), 0)) != sizeof(key))
		return kl_fail_errno("cannot get random bytes");
	fputs(KL_KEY_PREFIX, out);
	for (i = 0; i < sizeof(key); i++)
		fprintf(out, "%02x", key[i]);
	fputc('\n', out);
	explicit_bzero(key, sizeof(key));
	return fflush(out) ? kl_fail_errno("cannot write the key") : 0;
}

static bool kl_key_decode(const char *line, unsigned char *key)
{
	const char *hex = line + strlen(KL_KEY_PREFIX);
	size_t i;

	if (strncmp(line, KL_KEY_PREFIX, strlen(KL_KEY_PREFIX)) ||
	    strlen(hex) != 2 * KLEASE_KEY_LEN || hex[strspn(hex, "0123456789abcdefABCDEF")])
		return false;
	for (i = 0; i < KLEASE_KEY_LEN; i++) {
		char digits[] = { hex[2 * i], hex[2 * i + 1], '\0' };

		key[i] = strtoul(digits, NULL, 16);
	}
	return true;
}

static int kl_key_check_mode(const char *path)
{
	struct stat st;

	if (stat(path, &st) || !S_ISREG(st.st_mode) || !(st.st_mode & 0066))
		return 0;
	return kl_fail(EINVAL, "%s: the key file has mode %03o, so other users can %s it; %s", path,
		       st.st_mode & 0777, st.st_mode & 0022 ? "change" : "read", "chmod 600 it");
}

/* Returns how many there are. */
int kl_keys_read(const char *path, unsigned char keys[][KLEASE_KEY_LEN])
{
	unsigned int count = 0, bad = 0;
	struct kl_ini file;
	char *line;
	int err;

	err = kl_key_check_mode(path);
	if (err)
		return err;
	err = kl_ini_open(&file, path, KL_KEY_FILE_MAX);
	if (err == -ENOENT)
		return kl_fail(ENOENT, "%s: no such key file; copy it from another node, or %s",
			       path, "create the first key with 'klease keygen'");
	if (err)
		return kl_fail(-err, "%s", file.error);

	while ((line = kl_ini_next_line(&file))) {
		if (kl_key_decode(line, keys[!!count]))
			count++;
		else if (*line && *line != '#' && !bad)
			bad = file.line;
	}
	explicit_bzero(file.text, KL_KEY_FILE_MAX);
	free(file.text);
	if (bad)
		return kl_fail(EINVAL, "%s:%u: not a key file; each line must be what %s prints",
			       path, bad, "'klease keygen'");
	if (!count)
		return kl_fail(EINVAL, "%s: not a key file; it must be what 'klease keygen' prints",
			       path);
	if (count > KLEASE_KEYS_MAX)
		return kl_fail(EINVAL, "%s: more than two keys; remove the oldest", path);
	return count;
}
