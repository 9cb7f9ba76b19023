// SPDX-License-Identifier: GPL-2.0
/*
 * Feature tests for the kernel's headers. Kbuild compiles this file once for each KL_PROBE_x,
 * and defines KL_HAVE_x for compat.h if the compilation succeeds. Version numbers would be
 * unreliable, because distributions backport features. Each probe is a declaration, so that only a
 * hard error can fail it. The comments give the first mainline kernel that passes.
 */
#include <linux/build_bug.h>
#include <linux/types.h>

#define KL_NEEDS(expression) static_assert(sizeof(typeof(expression) *))

#ifdef KL_PROBE_DISK_OPENERS /* 5.19 */
#include <linux/blkdev.h>
KL_NEEDS(disk_openers);
#endif

#ifdef KL_PROBE_TIMER_DELETE_SYNC /* 6.2 */
#include <linux/timer.h>
KL_NEEDS(timer_delete_sync);
#endif

#ifdef KL_PROBE_VM_FLAGS_CLEAR /* 6.3 */
#include <linux/mm.h>
KL_NEEDS(vm_flags_clear);
#endif

#ifdef KL_PROBE_SCSI_EXECUTE_CMD /* 6.3 */
#include <scsi/scsi_device.h>
KL_NEEDS(scsi_execute_cmd);
#endif

#ifdef KL_PROBE_HEX_H /* 6.4 */
#include <linux/hex.h>
KL_NEEDS(hex2bin);
#endif

#ifdef KL_PROBE_PR_READ_RESERVATION /* 6.5 */
#include <linux/blkdev.h>
#include <linux/pr.h>
KL_NEEDS(((struct pr_ops *)NULL)->pr_read_reservation);
#endif

#ifdef KL_PROBE_BLK_HOLDER_OPS /* 6.5 */
#include <linux/blkdev.h>
KL_NEEDS(sizeof(struct blk_holder_ops));
#endif

#ifdef KL_PROBE_BDEV_HANDLE /* 6.7, until 6.9 */
#include <linux/blkdev.h>
KL_NEEDS(bdev_open_by_dev);
#endif

#ifdef KL_PROBE_BDEV_FILE /* 6.9 */
#include <linux/blkdev.h>
KL_NEEDS(bdev_fput);
#endif

#ifdef KL_PROBE_HRTIMER_SETUP /* 6.13 */
#include <linux/hrtimer.h>
KL_NEEDS(hrtimer_setup);
#endif

#ifdef KL_PROBE_DM_IOCTL_FORWARD /* 6.16 */
#include <linux/device-mapper.h>
KL_NEEDS(((dm_prepare_ioctl_fn)NULL)(NULL, NULL, 0, 0, NULL));
#endif

#ifdef KL_PROBE_UDP_TUNNEL_FLAGS /* 6.17 */
#include <net/udp_tunnel.h>
KL_NEEDS(udp_tunnel_xmit_skb(NULL, NULL, NULL, 0, 0, 0, 0, 0, 0, 0, false, false, 0));
#endif

#ifdef KL_PROBE_UDP_TUNNEL6_FLAGS /* 6.17 */
#include <net/udp_tunnel.h>
KL_NEEDS(udp_tunnel6_xmit_skb(NULL, NULL, NULL, NULL, NULL, NULL, 0, 0, 0, 0, 0, false, 0));
#endif

#ifdef KL_PROBE_BLAKE2S_CTX /* 6.19 */
#include <crypto/blake2s.h>
KL_NEEDS(sizeof(struct blake2s_ctx));
#endif

#ifdef KL_PROBE_UDP_TUNNEL_SETUP_SK /* 7.1 */
#include <net/udp_tunnel.h>
static_assert(__same_type(setup_udp_tunnel_sock,
			  void(struct net *, struct sock *, struct udp_tunnel_sock_cfg *)));
#endif

#ifdef KL_PROBE_UDP_TUNNEL_RELEASE_SK /* 7.1 */
#include <net/udp_tunnel.h>
static_assert(__same_type(udp_tunnel_sock_release, void(struct sock *)));
#endif

#ifdef KL_PROBE_IPV6_STUB /* until 7.0 */
#include <net/ipv6_stubs.h>
KL_NEEDS(ipv6_stub);
#endif
