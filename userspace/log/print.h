/* SPDX-License-Identifier: GPL-2.0 */
#ifndef LOG_PRINT_H
#define LOG_PRINT_H

#include "log/io/io.h"

void print_as_text(uint64_t slot, const struct entry *entry);
void print_as_bytes(uint64_t slot, const struct entry *entry);
void print_as_json(uint64_t slot, const struct entry *entry);
void print_value(const struct entry *entry, bool raw, bool json);
void print_status(const char *answer, size_t len, bool json);

#endif /* LOG_PRINT_H */
