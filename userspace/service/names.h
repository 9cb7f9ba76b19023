/* SPDX-License-Identifier: GPL-2.0 */
/* The names of the files and devices that belong to a lease or a unit. */
#ifndef SERVICE_NAMES_H
#define SERVICE_NAMES_H

#include <klease.h>

#include "common/report.h"

#define STANDBY_SUFFIX "standby"
#define RUN_PARENT "/run"
#define RUN_DIR RUN_PARENT "/klease-services"

char *plain_name(const char *name);
uintmax_t node_number(void);
char *node_file(const struct klease_msg *node, const char *suffix);
int run_open(const char *file);
int run_lock(uintmax_t node, const char *name);
char *control_path(const char *service);
char *control_service(const char *file);

#endif /* SERVICE_NAMES_H */
