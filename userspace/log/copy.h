/* SPDX-License-Identifier: GPL-2.0 */
/* A saved log, as a file; "-" is standard output or input. Any fault ends the process. */
#ifndef LOG_COPY_H
#define LOG_COPY_H

#include "log/io/io.h"

/* To write one. @last is the last number that the log has given out. */
void copy_begin(const char *file);
void copy_add(uint64_t slot, const struct entry *entry);
void copy_end(uint64_t last);

/* To read one. Only when copy_read() returns is it known to be whole. */
void copy_open(const char *file);
uint64_t copy_read(void (*take)(const struct entry *entry));

#endif /* LOG_COPY_H */
