// SPDX-License-Identifier: GPL-2.0
/* The XML may be libvirt's output or an operator's file, so libvirt's defaults apply here too. */
#include <expat.h>

#include "domain.h"

#define MARK "klease:tenure"
#define MARK_NAMESPACE "urn:klease:domain:1"

struct reader {
	XML_Parser parser;
	struct domain *domain;
	char *path; /* of the current element, such as /domain/devices/disk */
	struct domain_disk **tail;
	struct domain_disk *disk; /* the device that is being read, or NULL */
	bool read_only;
	bool has_source;
};

static const char *attribute(const char **attributes, const char *name, const char *otherwise)
{
	for (; *attributes; attributes += 2)
		if (!strcmp(attributes[0], name))
			return attributes[1];
	return otherwise;
}

static bool is_at(const struct reader *reader, const char *path)
{
	return !strcmp(reader->path, path);
}

static bool is_at_device(const struct reader *reader)
{
	return is_at(reader, "/domain/devices/disk") ||
	       is_at(reader, "/domain/devices/filesystem") ||
	       is_at(reader, "/domain/devices/hostdev");
}

static void set_text(char **field, const char *text)
{
	if (!text)
		return;
	free(*field);
	*field = compose("%s", text);
}

static void disk_free(struct domain_disk *disk)
{
	free(disk->name);
	free(disk->type);
	free(disk->path);
	free(disk);
}

static void begin_device(struct reader *reader, const char *element, const char **attributes)
{
	const char *type =
		attribute(attributes, "type", strcmp(element, "disk") ? "mount" : "file");

	if (!strcmp(element, "hostdev") && !is_one_of(type, ARGV("scsi", "scsi_host")))
		return;
	reader->disk = allocate(sizeof(*reader->disk));
	set_text(&reader->disk->name, element);
	set_text(&reader->disk->type, type);
	reader->read_only = !strcmp(attribute(attributes, "device", ""), "cdrom");
	reader->has_source = false;
}

/* The attribute of <source> that has the path, or NULL. */
static const char *path_attribute(const char *type)
{
	if (!strcmp(type, "file"))
		return "file";
	if (!strcmp(type, "block"))
		return "dev";
	return strcmp(type, "mount") ? NULL : "dir";
}

/* Only children of the device count: the <source> of a <backingStore> is read-only. */
static void read_device_child(struct reader *reader, const char *element, const char **attributes)
{
	struct domain_disk *disk = reader->disk;
	const char *key = path_attribute(disk->type);

	if (!strcmp(element, "readonly")) {
		reader->read_only = true;
	} else if (!strcmp(element, "target")) {
		set_text(&disk->name,
			 attribute(attributes, "dev", attribute(attributes, "dir", NULL)));
	} else if (!strcmp(element, "source") && !reader->has_source) {
		set_text(&disk->path, key ? attribute(attributes, key, NULL) : NULL);
		reader->has_source = !key || disk->path || attribute(attributes, "socket", NULL);
	}
}

/* A drive with no medium has no source. */
static void end_device(struct reader *reader)
{
	if (reader->has_source && !reader->read_only) {
		*reader->tail = reader->disk;
		reader->tail = &reader->disk->next;
	} else {
		disk_free(reader->disk);
	}
	reader->disk = NULL;
}

/* libvirt reads only the first <metadata>, so the mark goes into that one, or into a new one. */
static void place_mark(struct reader *reader, bool in_metadata)
{
	struct domain *domain = reader->domain;
	size_t end =
		XML_GetCurrentByteIndex(reader->parser) + XML_GetCurrentByteCount(reader->parser);

	if (domain->in_metadata || domain->xml[end - 2] == '/')
		return;
	domain->mark_at = end;
	domain->in_metadata = in_metadata;
}

static void begin_element(void *data, const char *element, const char **attributes)
{
	struct reader *reader = data;
	char *parent = reader->path;

	if (reader->disk && is_at_device(reader))
		read_device_child(reader, element, attributes);
	reader->path = compose("%s/%s", parent, element);
	free(parent);

	if (is_at_device(reader))
		begin_device(reader, element, attributes);
	else if (is_at(reader, "/domain"))
		place_mark(reader, false);
	else if (is_at(reader, "/domain/metadata"))
		place_mark(reader, true);
	else if (is_at(reader, "/domain/metadata/" MARK) && !reader->domain->token)
		reader->domain->token = strtoull(attribute(attributes, "token", ""), NULL, 10);
}

static void end_element(void *data, const char *element)
{
	struct reader *reader = data;

	if (reader->disk && is_at_device(reader))
		end_device(reader);
	*strrchr(reader->path, '/') = '\0';
}

static void read_text(void *data, const char *text, int len)
{
	struct reader *reader = data;
	char *before = reader->domain->name;

	if (!is_at(reader, "/domain/name"))
		return;
	reader->domain->name = compose("%s%.*s", before ?: "", len, text);
	free(before);
}

const char *domain_parse(struct domain *domain, char *xml)
{
	struct reader reader = {
		.parser = XML_ParserCreate(NULL),
		.domain = domain,
		.path = compose("%s", ""),
		.tail = &domain->disks,
	};
	static char error[128];

	if (!reader.parser)
		die(EX_OSERR, "out of memory");
	*domain = (struct domain){ .xml = xml };
	XML_SetUserData(reader.parser, &reader);
	XML_SetElementHandler(reader.parser, begin_element, end_element);
	XML_SetCharacterDataHandler(reader.parser, read_text);

	if (XML_Parse(reader.parser, xml, strlen(xml), true) != XML_STATUS_OK)
		snprintf(error, sizeof(error), "line %lu of the XML is wrong: %s",
			 XML_GetCurrentLineNumber(reader.parser),
			 XML_ErrorString(XML_GetErrorCode(reader.parser)));
	else
		snprintf(error, sizeof(error), "%s",
			 domain->name ? "" : "the XML has no <domain> with a <name>");
	if (reader.disk)
		disk_free(reader.disk);
	free(reader.path);
	XML_ParserFree(reader.parser);
	return *error ? error : NULL;
}

void domain_free(struct domain *domain)
{
	struct domain_disk *disk;

	while ((disk = domain->disks)) {
		domain->disks = disk->next;
		disk_free(disk);
	}
	free(domain->name);
	free(domain->xml);
	*domain = (struct domain){};
}

int domain_write_marked(const struct domain *domain, uint64_t token, int fd)
{
	int len = dprintf(fd, "%.*s%s<" MARK " xmlns:klease='%s' token='%" PRIu64 "'/>%s%s",
			  (int)domain->mark_at, domain->xml,
			  domain->in_metadata ? "" : "<metadata>", MARK_NAMESPACE, token,
			  domain->in_metadata ? "" : "</metadata>", domain->xml + domain->mark_at);

	return len < 0 ? -errno : 0;
}
