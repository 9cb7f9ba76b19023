/* SPDX-License-Identifier: GPL-2.0 */
#ifndef LOG_PRINT_H
#define LOG_PRINT_H

#include "log/io/io.h"

void print_as_text(const struct entry *entry);
void print_as_bytes(const struct entry *entry);
void print_as_json(const struct entry *entry);
void print_status(const char *answer, size_t len, bool json);

#endif /* LOG_PRINT_H */
