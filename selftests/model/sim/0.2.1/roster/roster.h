/* SPDX-License-Identifier: GPL-2.0 */
/* Lets the simulator compile against kmod/core of release 0.2.1. */
#include "core/roster.h"

#define kl_lease_state kl_state
#define kl_lease_state_forget kl_state_forget
#define kl_lease_state_next kl_state_next
#define kl_lease_state_receive kl_state_receive
#define kl_lease_state_tick kl_state_tick
#define kl_proposer_interrupt kl_proposer_revoke
