/* SPDX-License-Identifier: GPL-2.0 */
/* What SPIN sees of the world: a state vector, and numbered moves from it. */
#ifndef MODEL_SEARCH_H
#define MODEL_SEARCH_H

#define SEARCH_STATE_SIZE 152
#define SEARCH_MOVES 80

extern unsigned char search_state[SEARCH_STATE_SIZE];

void search_init(void);
int search_count_moves(void);
int search_move(int move);

/* SPIN takes any call in a guard for a side effect. This one only fills a cache. */
#define SEARCH_NR_MOVES search_count_moves()

#endif /* MODEL_SEARCH_H */
