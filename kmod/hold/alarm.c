// SPDX-License-Identifier: GPL-2.0
/*
 * A hypervisor can leave one virtual CPU unscheduled for seconds. If the stalled CPU is the one
 * which receives the votes, the lease expires while its processes keep running on the other CPUs.
 * So an alarm has a timer on each of two CPUs.
 *
 * A renewal only stores the new time. A timer that then fires too early restarts itself.
 */
#include "alarm.h"
#include "compat.h"

/* Start the timer on this CPU. The loop handles an alarm that is brought forward meanwhile. */
static void kl_alarm_start(struct kl_alarm_timer *timer)
{
	u64 when;

	WRITE_ONCE(timer->cpu, raw_smp_processor_id());
	do {
		when = atomic64_read(&timer->alarm->when);
		hrtimer_start(&timer->hrtimer, when, HRTIMER_MODE_ABS_PINNED_HARD);
	} while (when != atomic64_read(&timer->alarm->when));
}

static enum hrtimer_restart kl_alarm_fire(struct hrtimer *hrtimer)
{
	struct kl_alarm_timer *timer = container_of(hrtimer, struct kl_alarm_timer, hrtimer);
	u64 now = ktime_get_ns();

	smp_rmb(); /* read the clock before the alarm time; pairs with kl_alarm_set() */
	if (now < atomic64_read(&timer->alarm->when))
		kl_alarm_start(timer);
	else
		timer->alarm->ring(timer->alarm);
	return HRTIMER_NORESTART;
}

static void kl_alarm_start_second(struct timer_list *starter)
{
	kl_alarm_start(&container_of(starter, struct kl_alarm, starter)->second);
}

static void kl_alarm_timer_init(struct kl_alarm_timer *timer, struct kl_alarm *alarm)
{
	kl_hrtimer_setup(&timer->hrtimer, kl_alarm_fire, HRTIMER_MODE_ABS_PINNED_HARD);
	timer->alarm = alarm;
}

void kl_alarm_init(struct kl_alarm *alarm, void (*ring)(struct kl_alarm *alarm))
{
	atomic64_set(&alarm->when, 0);
	kl_alarm_timer_init(&alarm->first, alarm);
	kl_alarm_timer_init(&alarm->second, alarm);
	timer_setup(&alarm->starter, kl_alarm_start_second, TIMER_PINNED);
	alarm->ring = ring;
}

/* Both timers can be on one CPU after a CPU has gone offline, or a second CPU has come online. */
static bool kl_alarm_shares_a_cpu(struct kl_alarm *alarm)
{
	return READ_ONCE(alarm->first.cpu) == READ_ONCE(alarm->second.cpu) && num_online_cpus() > 1;
}

void kl_alarm_set(struct kl_alarm *alarm, u64 when)
{
	u64 before = atomic64_xchg(&alarm->when, when);
	unsigned int other;

	/* If the previous time has not come yet, neither timer has fired, and both will restart. */
	if (when >= before && before > ktime_get_ns() && !kl_alarm_shares_a_cpu(alarm))
		return;
	kl_alarm_start(&alarm->first);

	other = cpumask_any_but(cpu_online_mask, raw_smp_processor_id());
	timer_delete_sync(&alarm->starter);
	WRITE_ONCE(alarm->second.cpu, other < nr_cpu_ids ? other : raw_smp_processor_id());
	if (other < nr_cpu_ids) {
		alarm->starter.expires = jiffies;
		add_timer_on(&alarm->starter, other);
	}
}

void kl_alarm_cancel(struct kl_alarm *alarm)
{
	timer_delete_sync(&alarm->starter);
	hrtimer_cancel(&alarm->first.hrtimer);
	hrtimer_cancel(&alarm->second.hrtimer);
	atomic64_set(&alarm->when, 0);
}
