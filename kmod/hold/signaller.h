/* SPDX-License-Identifier: GPL-2.0 */
/* Signallers: those who send signals on time, whatever else the machine is doing. */
#ifndef _KL_SIGNALLER_H
#define _KL_SIGNALLER_H

#include <linux/list.h>

struct kl_lane;

struct kl_signaller {
	struct list_head list; /* in its lane, while it wants a turn */
	struct kl_lane *lane;
	/*
	 * Sends one signal at most, and asks for another turn if it has more. It may take
	 * a spinlock_t that is always taken with interrupts off, but not the node's lock.
	 */
	void (*turn)(struct kl_signaller *signaller);
};

int kl_signallers_init(void);
void kl_signallers_exit(void);
/* Sleeps until no signaller wants a turn. */
void kl_signallers_drain(void);

/* On behalf of the calling user. */
void kl_signaller_init(struct kl_signaller *signaller, void (*turn)(struct kl_signaller *));
/* Any context but NMI, also a hard interrupt under PREEMPT_RT. */
void kl_signaller_ask(struct kl_signaller *signaller);
/* Waits for a turn that has begun, which is short, and drops one that has not. */
void kl_signaller_cancel(struct kl_signaller *signaller);

#endif /* _KL_SIGNALLER_H */
