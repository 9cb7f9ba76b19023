/* SPDX-License-Identifier: GPL-2.0 */
#ifndef SYSTEM_DELEGATION_H
#define SYSTEM_DELEGATION_H

const char *delegation_find(const char *commands);

#endif /* SYSTEM_DELEGATION_H */
