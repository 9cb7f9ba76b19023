// SPDX-License-Identifier: GPL-2.0
/* The pure code, compiled a second time so that klease.ko need not export it. */
#include <linux/module.h>

#include "core/acceptor.c"
#include "core/change.c"
#include "core/core.c"
#include "core/learner.c"
#include "core/list.c"
#include "core/proposer.c"
#include "core/revoker.c"
#include "core/timing.c"
#include "roster/bytes.c"
#include "roster/epoch.c"
#include "roster/link.c"
#include "roster/peers.c"
#include "roster/roster.c"
#include "roster/session.c"
#include "roster/start.c"
#include "roster/recover.c"
#include "roster/store.c"
#include "roster/voters.c"
#include "roster/wire.c"

MODULE_DESCRIPTION("KUnit tests of the klease protocol core");
MODULE_LICENSE("GPL");
