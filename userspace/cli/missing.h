/* SPDX-License-Identifier: GPL-2.0 */
#ifndef KLEASE_CLI_MISSING_H
#define KLEASE_CLI_MISSING_H

#include <klease.h>

void leave_directory(const char *config, const char *state);
void look_in_background(struct klease_config *config, int last);
void follow_up(struct klease_conn *conn, struct klease_config *config);

#endif /* KLEASE_CLI_MISSING_H */
