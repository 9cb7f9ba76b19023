// SPDX-License-Identifier: GPL-2.0
/* Fails if CMPXCHG16B puts bits of an earlier operand into the flags, as it does in QEMU 7.2. */
#include <stdio.h>

int main(void)
{
	unsigned long stray = 0;

#ifdef __x86_64__
	static unsigned __int128 cell;
	unsigned long flags, low = 0, high = 0, sum = 0;

	asm volatile("pushf; popf; add %[operand], %[sum]; cmpxchg16b %[cell]; pushf; pop %[flags]"
		     : [flags] "=r"(flags), [cell] "+m"(cell), [sum] "+r"(sum), "+a"(low),
		       "+d"(high)
		     : [operand] "r"(0x7f000000UL), "b"(0UL), "c"(0UL)
		     : "cc");
	stray = flags & 0x7f000000;
#endif
	printf("stray flags: %#lx\n", stray);
	return !!stray;
}
