// SPDX-License-Identifier: GPL-2.0
/*
 * Which domains belong to a service, for libvirt's hook. A supervisor records its domains, and only
 * the operator removes a record. So the hook refuses a domain whatever happens to the service file.
 * The files count too, because a supervisor may not have run yet.
 */
#include <unistd.h>

#include "common/file.h"
#include "guest.h"

#define RECORD_DIR "/etc/klease/domains"

struct search {
	const char *name;
	const char *file; /* that is being read */
	char *found;
};

/* Returns NULL or an error. Either way, the caller frees @domain. */
const char *vm_read_file(const char *path, struct domain *domain)
{
	size_t len;
	char *xml;
	int err = kl_read_file(path, DOMAIN_XML_MAX, &xml, &len);

	*domain = (struct domain){};
	return err ? step_reject("cannot read the file: %s", strerror(-err)) :
		     domain_parse(domain, xml);
}

int vm_record(struct step *step, const char *name)
{
	char *path = compose(RECORD_DIR "/%s", name);
	int err = 0;

	if (access(path, F_OK))
		err = kl_make_directory(RECORD_DIR) ?: kl_write_file(path, "klease-domain 1\n");
	if (err)
		step_fail(step, 0, "cannot write %s: %s", path, strerror(-err));
	free(path);
	return err ? EX_OSERR : 0;
}

static bool means(const char *word, const char *name)
{
	struct domain domain;
	bool same;

	if (*word != '/')
		return !strcmp(word, name);
	vm_read_file(word, &domain);
	same = domain.name && !strcmp(domain.name, name);
	domain_free(&domain);
	return same;
}

static void search_word(const char *word, void *data)
{
	struct search *search = data;

	if (!search->found && means(word, search->name))
		search->found = compose("%s", search->file);
}

static void search_file(const char *service, const char *path, void *data)
{
	struct search *search = data;

	search->file = path;
	file_each_word(path, vm_kind.name, search_word, search);
}

/* The service file or the record that has the domain @name, or NULL. The caller frees it. */
char *vm_find_owner(const char *name)
{
	struct search search = { .name = name };
	char *record;

	each_service_file(SERVICE_DIR, search_file, &search);
	if (search.found)
		return search.found;
	record = compose(RECORD_DIR "/%s", name);
	if (!access(record, F_OK))
		return record;
	free(record);
	return NULL;
}
