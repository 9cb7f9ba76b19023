// SPDX-License-Identifier: GPL-2.0
#include <limits.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "common/key-file.h"
#include "common/report.h"

/* A group may read it: that is how a witness gets at the key. */
void warn_of_open_key(const char *path)
{
	char real[PATH_MAX];
	struct stat st;

	if (stat(path, &st) || !S_ISREG(st.st_mode) || !(st.st_mode & 0026))
		return;
	say("warning: the key file %s has mode %03o, so other users can %s it; chmod 600 it",
	    realpath(path, real) ?: path, st.st_mode & 0777, st.st_mode & 0022 ? "change" : "read");
}
