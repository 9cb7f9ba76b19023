// SPDX-License-Identifier: GPL-2.0
/* The core, compiled a second time so that klease.ko need not export it. */
#include <linux/module.h>

#include "core/acceptor.c"
#include "core/change.c"
#include "core/core.c"
#include "core/learner.c"
#include "core/list.c"
#include "core/proposer.c"
#include "roster/bytes.c"
#include "roster/session.c"
#include "core/timing.c"
#include "roster/wire.c"

MODULE_DESCRIPTION("KUnit tests of the klease protocol core");
MODULE_LICENSE("GPL");
