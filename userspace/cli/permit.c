// SPDX-License-Identifier: GPL-2.0
/* What libvirt's hook and the OCI runtime run before a guest may start. */
#include <unistd.h>

#include "cli.h"
#include "service/guest.h"

#define ONLY_SUPERVISOR "only its supervisor starts it, on the node that has the lease"

/* Returns the token in the XML that libvirt passes to its hook, or 0. */
static uint64_t read_token(void)
{
	struct domain domain;
	char *xml = NULL;
	size_t size = 0;
	uint64_t token;

	if (getdelim(&xml, &size, '\0', stdin) < 0)
		return 0;
	domain_parse(&domain, xml);
	token = domain.token;
	domain_free(&domain);
	return token;
}

static int permit_domain(const char *name, const char *operation)
{
	uint64_t token = read_token();
	char *owner = vm_find_owner(name);

	if (!owner || guest_ask(&vm_kind, name, operation, token))
		return 0;
	say("%s is a service, as %s says; %s", name, owner,
	    strcmp(operation, "migrate") ? ONLY_SUPERVISOR :
					   "it cannot migrate, but 'klease handover' moves it");
	return EXIT_NOT_HELD;
}

static int permit_container(const char *id, const char *operation)
{
	if (guest_ask(&container_kind, id, operation, getppid()))
		return 0;
	say("the container is a service; " ONLY_SUPERVISOR);
	return EXIT_NOT_HELD;
}

static int permit(int argc, char **argv)
{
	const char *kind, *id, *operation;

	next_option(argc, argv, "", NULL);
	kind = operand(argc, argv, "the kind of guest");
	id = operand(argc, argv, "the guest");
	operation = operand(argc, argv, "the operation");
	no_more_operands(argc, argv);
	if (!strcmp(kind, vm_kind.name))
		return permit_domain(id, operation);
	if (!strcmp(kind, container_kind.name))
		return permit_container(id, operation);
	die_usage("the kind of guest is vm or container, not '%s'", kind);
}

const struct command cmd_permit = {
	.name = "permit",
	.arguments = "vm|container ID OPERATION",
	.summary = "Ask the supervisor of a virtual machine or a container whether it may start",
	.details = "Only klease's hook for libvirt and its OCI runtime run this.\n",
	.run = permit,
};
