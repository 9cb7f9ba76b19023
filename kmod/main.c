// SPDX-License-Identifier: GPL-2.0
/* klease: time-bounded exclusive leases for a cluster. */
#include <linux/module.h>
#include <net/genetlink.h>

#include "device.h"
#include "netlink.h"
#include "tree.h"

#define CREATE_TRACE_POINTS
#include "trace.h"

static int __init kl_init(void)
{
	int err;

	err = kl_leases_init();
	if (err)
		return err;
	err = kl_trees_init();
	if (err)
		goto err_leases;
	err = kl_nodes_init();
	if (err)
		goto err_trees;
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
err_trees:
	kl_trees_exit();
err_leases:
	kl_leases_exit();
	return err;
}

/* Descriptors, bound processes and users of the API all pin the module. */
static void __exit kl_exit(void)
{
	misc_deregister(&kl_device);
	/* First, so that watchers hear of the leases that are lost. */
	kl_nodes_stop();
	genl_unregister_family(&kl_family);
	kl_nodes_exit();
	kl_trees_exit();
	kl_leases_exit();
}

module_init(kl_init);
module_exit(kl_exit);

MODULE_DESCRIPTION("Time-bounded exclusive cluster leases (PaxosLease)");
MODULE_LICENSE("GPL");
MODULE_ALIAS_GENL_FAMILY(KLEASE_FAMILY_NAME);
