// SPDX-License-Identifier: LGPL-2.1-or-later
/* The message for the last failure of each thread. */
#include <stdarg.h>

#include "config.h"

static __thread char kl_message[1024];

const char *klease_error(void)
{
	return kl_message;
}

/* The arguments may include klease_error(). Sets errno and returns -@err. */
int kl_fail(int err, const char *format, ...)
{
	char message[sizeof(kl_message)];
	va_list args;

	va_start(args, format);
	vsnprintf(message, sizeof(message), format, args);
	va_end(args);
	memcpy(kl_message, message, sizeof(message));
	errno = err;
	return -err;
}

int kl_fail_errno(const char *what)
{
	return kl_fail(errno, "%s: %m", what);
}
