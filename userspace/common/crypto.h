/* SPDX-License-Identifier: GPL-2.0 */
/* What authentication needs besides a hash. */
#ifndef COMMON_CRYPTO_H
#define COMMON_CRYPTO_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

bool mac_equal(const uint8_t *a, const uint8_t *b, size_t len);
void fill_random(void *to, size_t len);

#endif /* COMMON_CRYPTO_H */
