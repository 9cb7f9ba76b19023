/* SPDX-License-Identifier: GPL-2.0 */
/* Strings and memory. These functions end the program if there is no memory. */
#ifndef COMMON_TEXT_H
#define COMMON_TEXT_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

#include "common/macros.h"

#define ARGV(...) ((const char *const[]){ __VA_ARGS__, NULL })

struct text {
	char s[64];
};

void *allocate(size_t size);
__printf(1, 2) char *compose(const char *format, ...);
/* As open_memstream(). */
FILE *text_open(char **text, size_t *size);
struct text format_duration(uint64_t ns);
/* FNV-1a. To go on from an earlier result, pass that as @hash. */
#define HASH_START 14695981039346656037ULL
uint64_t hash_bytes(uint64_t hash, const void *bytes, size_t len);
bool has_suffix(const char *name, const char *suffix);
/* @list ends with NULL. Case is ignored. */
bool is_one_of(const char *word, const char *const *list);
/* The length of the control character, of ASCII or of UTF-8, that @text starts with; or 0. */
size_t control_length(const char *text);

#endif /* COMMON_TEXT_H */
