/* SPDX-License-Identifier: GPL-2.0 */
/* An alarm is a hard-interrupt timer that fires on time even if any one CPU is stalled. */
#ifndef _KL_ALARM_H
#define _KL_ALARM_H

#include <linux/hrtimer.h>
#include <linux/timer.h>

struct kl_alarm;

struct kl_alarm_timer {
	struct hrtimer hrtimer;
	struct kl_alarm *alarm;
	int cpu; /* the CPU on which the timer was last started */
};

struct kl_alarm {
	atomic64_t when; /* 0 unless the alarm is set */
	struct kl_alarm_timer first, second;
	struct timer_list starter; /* starts the second timer, on that timer's CPU */
	/*
	 * The callback runs in a hard interrupt, even under PREEMPT_RT, and on two CPUs at about
	 * the same time. It can still run just after the alarm has been postponed.
	 */
	void (*ring)(struct kl_alarm *alarm);
};

void kl_alarm_init(struct kl_alarm *alarm, void (*ring)(struct kl_alarm *alarm));
/*
 * The caller serialises these two calls, and has interrupts enabled. kl_alarm_set() also needs
 * softirqs to be disabled.
 */
void kl_alarm_set(struct kl_alarm *alarm, u64 when);
void kl_alarm_cancel(struct kl_alarm *alarm);

#endif /* _KL_ALARM_H */
