/* SPDX-License-Identifier: GPL-2.0 */
/* The XML that describes a libvirt domain. */
#ifndef SYSTEM_DOMAIN_H
#define SYSTEM_DOMAIN_H

#include "common/report.h"

#define DOMAIN_XML_MAX (10 << 20)

/* A disk, a shared directory or a SCSI device that the guest can write to. */
struct domain_disk {
	struct domain_disk *next;
	char *name; /* such as vda */
	char *type; /* such as file, block or network */
	char *path; /* NULL unless the type is one that has a path on this machine */
};

struct domain {
	char *xml;
	char *name;
	struct domain_disk *disks;
	uint64_t token; /* from domain_write_marked(); otherwise 0 */
	/* Where the mark goes, and whether that place is inside a <metadata> element. */
	size_t mark_at;
	bool in_metadata;
};

/* Takes ownership of @xml. Returns NULL, or an error that lasts until the next call. */
const char *domain_parse(struct domain *domain, char *xml);
void domain_free(struct domain *domain);
/* Writes the XML with @token added to its metadata. Returns a negative errno. */
int domain_write_marked(const struct domain *domain, uint64_t token, int fd);

#endif /* SYSTEM_DOMAIN_H */
