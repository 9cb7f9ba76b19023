/* SPDX-License-Identifier: GPL-2.0 */
/* Every difference between the kernels that klease builds on. */
#ifndef _KL_COMPAT_H
#define _KL_COMPAT_H

#include <crypto/algapi.h>
#include <linux/blkdev.h>
#include <linux/dma-direction.h>
#include <linux/hrtimer.h>
#include <linux/interrupt.h>
#include <linux/mm.h>
#include <linux/pr.h>
#include <linux/version.h>
#include <net/udp_tunnel.h>
#include <scsi/scsi_device.h>

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 3, 0)
static inline void vm_flags_clear(struct vm_area_struct *vma, vm_flags_t flags)
{
	vma->vm_flags &= ~flags;
}
#endif

static inline void kl_hrtimer_setup(struct hrtimer *timer,
				    enum hrtimer_restart (*function)(struct hrtimer *),
				    enum hrtimer_mode mode)
{
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 13, 0)
	hrtimer_init(timer, CLOCK_MONOTONIC, mode);
	timer->function = function;
#else
	hrtimer_setup(timer, function, CLOCK_MONOTONIC, mode);
#endif
}

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 5, 0)
/*
 * While ksoftirqd waits its turn among busy processes, these kernels run no
 * softirq unless a tasklet is pending, and then they run them all. So a nudge
 * schedules an empty one, if a soft timer is late in being started again.
 */
struct kl_nudge {
	struct hrtimer timer;
	struct tasklet_struct tasklet;
};

static inline void kl_nudge_tasklet(struct tasklet_struct *tasklet)
{
}

static inline enum hrtimer_restart kl_nudge_timer(struct hrtimer *timer)
{
	tasklet_schedule(&container_of(timer, struct kl_nudge, timer)->tasklet);
	return HRTIMER_NORESTART;
}

static inline void kl_nudge_init(struct kl_nudge *nudge)
{
	kl_hrtimer_setup(&nudge->timer, kl_nudge_timer, HRTIMER_MODE_ABS);
	tasklet_setup(&nudge->tasklet, kl_nudge_tasklet);
}

static inline void kl_nudge_after(struct kl_nudge *nudge, u64 due)
{
	hrtimer_start(&nudge->timer, due + 2 * NSEC_PER_MSEC, HRTIMER_MODE_ABS);
}

static inline void kl_nudge_cancel(struct kl_nudge *nudge)
{
	hrtimer_cancel(&nudge->timer);
	tasklet_kill(&nudge->tasklet);
}
#else
struct kl_nudge {
};

static inline void kl_nudge_init(struct kl_nudge *nudge)
{
}

static inline void kl_nudge_after(struct kl_nudge *nudge, u64 due)
{
}

static inline void kl_nudge_cancel(struct kl_nudge *nudge)
{
}
#endif

/* Kernels after 6.12 change the signature. */
static inline void kl_udp_tunnel_init(struct net *net, struct socket *sock,
				      struct udp_tunnel_sock_cfg *cfg)
{
	setup_udp_tunnel_sock(net, sock, cfg);
}

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 5, 0)
#define BLK_STS_RESV_CONFLICT BLK_STS_NEXUS
#endif

/* 0 if there is no reservation. -EOPNOTSUPP if the block layer cannot tell. */
static inline int kl_pr_read_key(struct block_device *bdev, u64 *key)
{
#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 5, 0)
	const struct pr_ops *ops = bdev->bd_disk->fops->pr_ops;
	struct pr_held_reservation held = {};
	int err = ops->pr_read_reservation ? ops->pr_read_reservation(bdev, &held) : -EOPNOTSUPP;

	*key = held.key;
	return err;
#else
	return -EOPNOTSUPP;
#endif
}

static inline int kl_scsi_execute(struct scsi_device *sdev, const u8 *cdb, bool write, void *buf,
				  unsigned int len, int timeout, int retries)
{
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 3, 0)
	return scsi_execute_req(sdev, cdb, write ? DMA_TO_DEVICE : DMA_FROM_DEVICE, buf, len, NULL,
				timeout, retries, NULL);
#else
	return scsi_execute_cmd(sdev, cdb, write ? REQ_OP_DRV_OUT : REQ_OP_DRV_IN, buf, len,
				timeout, retries, NULL);
#endif
}

#endif /* _KL_COMPAT_H */
