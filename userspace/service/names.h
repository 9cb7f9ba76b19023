/* SPDX-License-Identifier: GPL-2.0 */
/* The names of the files and devices that belong to a lease or a unit. */
#ifndef SERVICE_NAMES_H
#define SERVICE_NAMES_H

#include "explain.h"

#define RUN_PARENT "/run"
#define RUN_DIR RUN_PARENT "/klease-services"

char *plain_name(const char *name);
uintmax_t node_number(void);
void run_dir_make(void);
char *run_path(uintmax_t node, const char *name, const char *suffix);

#endif /* SERVICE_NAMES_H */
