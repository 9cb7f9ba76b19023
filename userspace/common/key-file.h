/* SPDX-License-Identifier: GPL-2.0 */
#ifndef COMMON_KEY_FILE_H
#define COMMON_KEY_FILE_H

/* Says so if every user can read the file, or any but its owner can write it. */
void warn_of_open_key(const char *path);

#endif /* COMMON_KEY_FILE_H */
