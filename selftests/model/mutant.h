/* SPDX-License-Identifier: GPL-2.0 */
/* What mutate.py wraps around each condition of the pure code. */
#ifndef _KL_MUTANT_H
#define _KL_MUTANT_H

extern unsigned int mutant_site, mutant_table;
extern unsigned char mutant_seen[];
/* The left side of a ?: with no middle. */
extern unsigned long long mutant_kept;

static inline _Bool mutant(unsigned int site, _Bool value)
{
	mutant_seen[2 * site + value] = 1;
	return site == mutant_site ? mutant_table >> value & 1 : value;
}

#endif /* _KL_MUTANT_H */
