/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _KL_CLAIM_H
#define _KL_CLAIM_H

#include <linux/device-mapper.h>

struct kl_claim {
	struct dm_dev dev;
	struct mapped_device *md;
	void *handle;
	bool linked;
};

int kl_claim_take(struct kl_claim *claim, struct dm_target *ti, const char *path);
int kl_claim_link(struct kl_claim *claim);
void kl_claim_drop(struct kl_claim *claim);

#endif /* _KL_CLAIM_H */
