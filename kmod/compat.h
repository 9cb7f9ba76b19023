/* SPDX-License-Identifier: GPL-2.0 */
/* This file covers every difference between the supported kernels. probes.c detects them. */
#ifndef _KL_COMPAT_H
#define _KL_COMPAT_H

#include <crypto/algapi.h>
#include <crypto/blake2s.h>
#include <linux/blkdev.h>
#include <linux/device-mapper.h>
#include <linux/dma-direction.h>
#include <linux/hrtimer.h>
#include <linux/mm.h>
#include <linux/pr.h>
#include <net/genetlink.h>
#include <net/ndisc.h>
#include <net/udp_tunnel.h>
#include <scsi/scsi_common.h>
#include <scsi/scsi_device.h>

#include "probed.h"

#ifdef KL_HAVE_HEX_H
#include <linux/hex.h>
#endif

#ifdef KL_HAVE_IPV6_STUB
#include <net/ipv6_stubs.h>
#endif

#ifndef __uninitialized
#define __uninitialized
#endif

#ifndef KL_HAVE_VM_FLAGS_CLEAR
static inline void vm_flags_clear(struct vm_area_struct *vma, vm_flags_t flags)
{
	vma->vm_flags &= ~flags;
}
#endif

static inline void kl_hrtimer_setup(struct hrtimer *timer,
				    enum hrtimer_restart (*function)(struct hrtimer *),
				    enum hrtimer_mode mode)
{
#ifdef KL_HAVE_HRTIMER_SETUP
	hrtimer_setup(timer, function, CLOCK_MONOTONIC, mode);
#else
	hrtimer_init(timer, CLOCK_MONOTONIC, mode);
	timer->function = function;
#endif
}

#ifndef KL_HAVE_TIMER_DELETE_SYNC
#define timer_delete_sync del_timer_sync
#endif

#ifndef KL_HAVE_BLAKE2S_CTX
#define blake2s_ctx blake2s_state
#endif

/* On kernels that cannot report a missing attribute by number, a message reports it instead. */
static inline bool kl_attr_missing(struct netlink_ext_ack *extack, const struct nlattr *nest,
				   struct nlattr **tb, int type, const char *message)
{
	if (!tb[type] && extack) {
		extack->_msg = message;
		extack->bad_attr = nest;
	}
	return !tb[type];
}

static inline bool kl_genl_attr_missing(struct genl_info *info, int type, const char *message)
{
	return kl_attr_missing(info->extack, NULL, info->attrs, type, message);
}

#ifndef NL_REQ_ATTR_CHECK
#define NL_REQ_ATTR_CHECK(extack, nest, tb, type) \
	kl_attr_missing(extack, nest, tb, type, "a nested attribute is missing")
#endif

#ifndef GENL_REQ_ATTR_CHECK
#define GENL_REQ_ATTR_CHECK(info, type) kl_genl_attr_missing(info, type, #type " is missing")
#endif

static inline void kl_udp_tunnel_init(struct net *net, struct socket *sock,
				      struct udp_tunnel_sock_cfg *cfg)
{
#ifdef KL_HAVE_UDP_TUNNEL_SETUP_SK
	setup_udp_tunnel_sock(net, sock->sk, cfg);
#else
	setup_udp_tunnel_sock(net, sock, cfg);
#endif
}

static inline void kl_udp_tunnel_release(struct socket *sock)
{
#ifdef KL_HAVE_UDP_TUNNEL_RELEASE_SK
	udp_tunnel_sock_release(sock->sk);
#else
	udp_tunnel_sock_release(sock);
#endif
}

#ifdef KL_HAVE_UDP_TUNNEL_FLAGS
#define kl_udp_tunnel_xmit(...) udp_tunnel_xmit_skb(__VA_ARGS__, 0)
#else
#define kl_udp_tunnel_xmit udp_tunnel_xmit_skb
#endif

#ifdef KL_HAVE_UDP_TUNNEL6_FLAGS
#define kl_udp_tunnel6_xmit(...) udp_tunnel6_xmit_skb(__VA_ARGS__, 0)
#else
#define kl_udp_tunnel6_xmit udp_tunnel6_xmit_skb
#endif

/* Call this only while ipv6_mod_enabled() is true. */
#ifdef KL_HAVE_IPV6_STUB
#define kl_ndisc_send_na (ipv6_stub->ndisc_send_na)
#else
#define kl_ndisc_send_na ndisc_send_na
#endif

#ifndef KL_HAVE_DISK_OPENERS
static inline unsigned int disk_openers(struct gendisk *disk)
{
	return READ_ONCE(disk->part0->bd_openers);
}
#endif

/*
 * Open a block device exclusively for @holder. Returns a handle for kl_bdev_close(), or an
 * ERR_PTR().
 */
static inline void *kl_bdev_open(dev_t number, struct dm_dev *dev, void *holder)
{
#if defined(KL_HAVE_BDEV_FILE)
	struct file *handle = bdev_file_open_by_dev(number, dev->mode, holder, NULL);

	dev->bdev = IS_ERR(handle) ? NULL : file_bdev(handle);
#elif defined(KL_HAVE_BDEV_HANDLE)
	struct bdev_handle *handle = bdev_open_by_dev(number, dev->mode, holder, NULL);

	dev->bdev = IS_ERR(handle) ? NULL : handle->bdev;
#elif defined(KL_HAVE_BLK_HOLDER_OPS)
	struct block_device *handle = blkdev_get_by_dev(number, dev->mode, holder, NULL);

	dev->bdev = handle;
#else
	struct block_device *handle = blkdev_get_by_dev(number, dev->mode | FMODE_EXCL, holder);

	dev->bdev = handle;
#endif
	return handle;
}

static inline void kl_bdev_close(void *handle, const struct dm_dev *dev, void *holder)
{
#if defined(KL_HAVE_BDEV_FILE)
	bdev_fput(handle);
#elif defined(KL_HAVE_BDEV_HANDLE)
	bdev_release(handle);
#elif defined(KL_HAVE_BLK_HOLDER_OPS)
	blkdev_put(handle, holder);
#else
	blkdev_put(handle, dev->mode | FMODE_EXCL);
#endif
}

/* Declares a target's prepare_ioctl, which has no use for the later parameters. */
#ifdef KL_HAVE_DM_IOCTL_FORWARD
#define KL_DM_IOCTL_FN(name, ...) name(__VA_ARGS__, unsigned int cmd, unsigned long arg, bool *fwd)
#else
#define KL_DM_IOCTL_FN(name, ...) name(__VA_ARGS__)
#endif

#ifndef BLK_STS_RESV_CONFLICT
#define BLK_STS_RESV_CONFLICT BLK_STS_NEXUS
#endif

/*
 * Sets *@key to 0 if there is no reservation. Returns -EOPNOTSUPP if the block layer cannot tell.
 */
static inline int kl_pr_read_key(struct block_device *bdev, u64 *key, u32 *generation)
{
#ifdef KL_HAVE_PR_READ_RESERVATION
	const struct pr_ops *ops = bdev->bd_disk->fops->pr_ops;
	struct pr_held_reservation held = {};
	int err = ops->pr_read_reservation ? ops->pr_read_reservation(bdev, &held) : -EOPNOTSUPP;

	*key = held.key;
	*generation = held.generation;
	return err;
#else
	return -EOPNOTSUPP;
#endif
}

static inline int kl_scsi_execute(struct scsi_device *sdev, const u8 *cdb, bool write, void *buf,
				  unsigned int len, struct scsi_sense_hdr *sense, int timeout,
				  int retries)
{
#ifdef KL_HAVE_SCSI_EXECUTE_CMD
	const struct scsi_exec_args args = { .sshdr = sense };

	return scsi_execute_cmd(sdev, cdb, write ? REQ_OP_DRV_OUT : REQ_OP_DRV_IN, buf, len,
				timeout, retries, &args);
#else
	return scsi_execute_req(sdev, cdb, write ? DMA_TO_DEVICE : DMA_FROM_DEVICE, buf, len, sense,
				timeout, retries, NULL);
#endif
}

#endif /* _KL_COMPAT_H */
