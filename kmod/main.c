// SPDX-License-Identifier: GPL-2.0
/* klease: time-bounded exclusive leases for a cluster. */
#include <linux/module.h>
#include <net/genetlink.h>

#include "hold/gate.h"
#include "hold/signaller.h"
#include "iface/device.h"
#include "iface/netlink.h"

/* These tables are the only way for a layer to call the layers above it. */
static const struct kl_node_ops kl_above_node = {
	.prepare = kl_holds_prepare,
	.outcome = kl_holds_outcome,
	.advance = kl_holds_advance,
	.fill_value = kl_holds_fill_value,
	.handover_request = kl_handover_request_receive,
	.address_gated = kl_gates_cover_node,
	.node_event = kl_notify_node,
	.hint_event = kl_notify_hint,
	.multicast = kl_notify_multicast,
	.finish_signals = kl_signallers_drain,
};

static const struct kl_hold_ops kl_above_hold = {
	.hold_event = kl_notify_hold,
	.gate_event = kl_notify_gate,
};

static int __init kl_init(void)
{
	int err;

	err = kl_defer_init();
	if (err)
		return err;
	err = kl_leases_init();
	if (err)
		goto err_defer;
	err = kl_holds_init(&kl_above_hold);
	if (err)
		goto err_leases;
	err = kl_nodes_init(&kl_above_node);
	if (err)
		goto err_holds;
	err = genl_register_family(&kl_family);
	if (err)
		goto err_nodes;
	err = misc_register(&kl_device);
	if (err)
		goto err_family;
	return 0;

err_family:
	kl_nodes_stop();
	genl_unregister_family(&kl_family);
err_nodes:
	kl_nodes_exit();
err_holds:
	kl_holds_exit();
err_leases:
	kl_leases_exit();
err_defer:
	kl_defer_exit();
	return err;
}

/* Descriptors, bound processes and users of the API all pin the module. */
static void __exit kl_exit(void)
{
	misc_deregister(&kl_device);
	/* Stop the nodes first, so that subscribers hear of the leases that are lost. */
	kl_nodes_stop();
	genl_unregister_family(&kl_family);
	kl_nodes_exit();
	kl_holds_exit();
	kl_leases_exit();
	kl_defer_exit();
}

module_init(kl_init);
module_exit(kl_exit);

MODULE_DESCRIPTION("Time-bounded exclusive cluster leases (PaxosLease)");
MODULE_LICENSE("GPL");
MODULE_ALIAS_GENL_FAMILY(KLEASE_FAMILY_NAME);
