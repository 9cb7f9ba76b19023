/* SPDX-License-Identifier: GPL-2.0 */
/* For a simulator that has declared sim, with the fields seed and random. */
#ifndef SEEDED_H
#define SEEDED_H

static inline uint64_t draw(uint64_t below)
{
	uint64_t z = sim.random += 0x9e3779b97f4a7c15;

	z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
	z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
	return (z ^ (z >> 31)) % below;
}

static inline void require(bool condition, const char *invariant)
{
	if (condition)
		return;
	printf("seed %" PRIu64 " violates %s\n", sim.seed, invariant);
	exit(1);
}

#endif /* SEEDED_H */
