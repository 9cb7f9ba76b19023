/* SPDX-License-Identifier: GPL-2.0 */
/* Helpers that encode datagrams and the stored file. Each function advances the cursor @pos. */
#ifndef _KL_ROSTER_BYTES_H
#define _KL_ROSTER_BYTES_H

#include "core/change.h"

/* Integers are big-endian and need no alignment. */
static inline void kl_put(u8 **pos, u64 value, unsigned int bytes)
{
	__be64 big = cpu_to_be64(value << (64 - 8 * bytes));

	__builtin_memcpy(*pos, &big, bytes);
	*pos += bytes;
}

static inline u64 kl_get(const u8 **pos, unsigned int bytes)
{
	__be64 big = 0;

	__builtin_memcpy(&big, *pos, bytes);
	*pos += bytes;
	return be64_to_cpu(big) >> (64 - 8 * bytes);
}

static inline size_t kl_vote_len(unsigned int voters)
{
	return 53 + 4 * voters;
}

void kl_put_list(u8 **pos, const struct kl_list *list);
bool kl_get_list(const u8 **pos, const u8 *end, struct kl_list *list);
void kl_put_vote(u8 **pos, const struct kl_vote *vote);
bool kl_get_vote(const u8 **pos, const u8 *end, struct kl_vote *vote);

#endif /* _KL_ROSTER_BYTES_H */
