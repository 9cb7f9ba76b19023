/* SPDX-License-Identifier: GPL-2.0 */
#ifndef SYSTEM_NOTIFY_H
#define SYSTEM_NOTIFY_H

void notify_status(const char *text);

#endif /* SYSTEM_NOTIFY_H */
