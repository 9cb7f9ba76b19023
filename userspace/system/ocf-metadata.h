/* SPDX-License-Identifier: GPL-2.0 */
#ifndef SYSTEM_OCF_METADATA_H
#define SYSTEM_OCF_METADATA_H

#include "common/report.h"

uint64_t ocf_metadata_timeout(const char *xml, const char *action);

#endif /* SYSTEM_OCF_METADATA_H */
