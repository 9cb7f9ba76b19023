// SPDX-License-Identifier: GPL-2.0
/* Devices that are named as in fstab: by a path, or by a tag such as UUID=1234-abcd. */
#include <blkid/blkid.h>
#include <ctype.h>
#include <libmount/libmount.h>

#include "block.h"

bool block_is_spec(const char *spec)
{
	return *spec == '/' || mnt_tag_is_valid(spec);
}

static char *find_in_case(const char *tag, char *value, int (*convert)(int))
{
	char *c;

	for (c = value; *c; c++)
		*c = convert((unsigned char)*c);
	return blkid_evaluate_tag(tag, value, NULL);
}

/*
 * Returns the path, which the caller frees; empty if no device has the tag. Looking for a tag may
 * read any disk. The case of a UUID is ignored, because some file systems use upper case.
 */
char *block_find(const char *spec)
{
	char *tag, *value, *path;

	if (*spec == '/' || blkid_parse_tag_string(spec, &tag, &value))
		return compose("%s", spec);
	path = blkid_evaluate_tag(tag, value, NULL);
	if (!path && strstr(tag, "UUID"))
		path = find_in_case(tag, value, toupper) ?: find_in_case(tag, value, tolower);
	free(tag);
	free(value);
	return path ?: compose("%s", "");
}
