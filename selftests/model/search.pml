/* SPDX-License-Identifier: GPL-2.0 */
/* SPIN stores and searches; every state and move comes from search.c, or agreement.c. */
c_decl {
\#include "search.h"
}
c_track "search_state" "SEARCH_STATE_SIZE"

bool sound = true;

#define MOVE(n) :: d_step { c_expr { n < SEARCH_NR_MOVES } -> c_code { now.sound = search_move(n); }; assert(sound) }
#define MOVE4(n) MOVE(n) MOVE(n + 1) MOVE(n + 2) MOVE(n + 3)
#define MOVE16(n) MOVE4(n) MOVE4(n + 4) MOVE4(n + 8) MOVE4(n + 12)

active proctype world()
{
	c_code { search_init(); };
	do
	MOVE16(0) MOVE16(16) MOVE16(32) MOVE16(48) MOVE16(64)
	od
}
