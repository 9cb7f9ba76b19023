/* SPDX-License-Identifier: GPL-2.0 */
/* A signaller sends signals on time, whatever else the machine is doing. */
#ifndef _KL_SIGNALLER_H
#define _KL_SIGNALLER_H

#include <linux/list.h>

struct kl_signal_queue;

struct kl_signaller {
	struct list_head list; /* linked into its queue while the signaller wants a turn */
	struct kl_signal_queue *queue;
	/*
	 * The callback sends at most one signal, and asks for another turn if there are more to
	 * send. It may take a spinlock_t that is always taken with interrupts off, but not the
	 * node's lock.
	 */
	void (*turn)(struct kl_signaller *signaller);
};

int kl_signallers_init(void);
void kl_signallers_exit(void);
/* Sleeps until no signaller wants a turn. */
void kl_signallers_drain(void);

/*
 * Have this CPU's thread run @fn ahead of all processes. This is only for PREEMPT_RT, and may be
 * called from any context but NMI. Every caller must pass the same function.
 */
void kl_signallers_call(void (*fn)(void));

/* The signaller uses the queue of the calling user. */
void kl_signaller_init(struct kl_signaller *signaller, void (*turn)(struct kl_signaller *));
/* May be called from any context but NMI, including a hard interrupt under PREEMPT_RT. */
void kl_signaller_ask(struct kl_signaller *signaller);
/* Wait for a running turn, which is short, and cancel a turn that has not begun. */
void kl_signaller_cancel(struct kl_signaller *signaller);

#endif /* _KL_SIGNALLER_H */
