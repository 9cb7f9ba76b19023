// SPDX-License-Identifier: LGPL-2.1-or-later
/*
 * From host names to the addresses of a cluster. A problem with a literal address is an error. A
 * problem with the answer for a host name may be temporary, so it only leaves that address missing.
 */
#include <netdb.h>
#include <pthread.h>
#include <signal.h>
#include <stdarg.h>

#include "config.h"

/* A resolver that is down takes seconds over each name, and there can be thousands. */
#define KL_LOOKUPS_AT_ONCE 64

/* All addresses of all nodes, with the node of each. */
#define kl_for_each_address(one, entry, config)                                           \
	for (entry = (config)->nodes; entry < (config)->nodes + (config)->count; entry++) \
		for (one = entry->at; one < entry->at + entry->addresses; one++)

struct kl_lookups {
	struct klease_config *config;
	unsigned int next;
};

static void kl_answer_add(struct kl_answer *answer, const void *bytes, size_t len)
{
	if (answer->count && !memcmp(answer->bytes, bytes, len))
		return;
	memcpy(answer->bytes, bytes, len);
	answer->count++;
}

static void kl_look_up(struct kl_address *at)
{
	const struct addrinfo hints = { .ai_socktype = SOCK_DGRAM };
	struct addrinfo *found, *info;

	at->v4 = (struct kl_answer){};
	at->v6 = (struct kl_answer){};
	at->status = getaddrinfo(at->host, NULL, &hints, &found);
	if (at->status)
		return;
	for (info = found; info; info = info->ai_next)
		kl_answer_add(info->ai_family == AF_INET ? &at->v4 : &at->v6,
			      kl_sockaddr_bytes(info->ai_addr), kl_address_len(info->ai_family));
	freeaddrinfo(found);
}

static bool kl_is_wanted(const struct kl_address *at)
{
	return !at->literal && !at->known;
}

static void *kl_look_up_remaining(void *data)
{
	struct kl_lookups *lookups = data;
	unsigned int i;

	while ((i = __atomic_fetch_add(&lookups->next, 1, __ATOMIC_RELAXED)) <
	       lookups->config->count * KL_ADDRESSES_MAX) {
		struct kl_entry *entry = &lookups->config->nodes[i / KL_ADDRESSES_MAX];
		unsigned int which = i % KL_ADDRESSES_MAX;

		if (which < entry->addresses && kl_is_wanted(&entry->at[which]))
			kl_look_up(&entry->at[which]);
	}
	return NULL;
}

/* Not getaddrinfo_a(): its threads linger, and a child of fork() would wait for them. */
static void kl_look_up_all(struct klease_config *config, unsigned int wanted)
{
	struct kl_lookups lookups = { .config = config };
	pthread_t helpers[KL_LOOKUPS_AT_ONCE - 1];
	unsigned int count = 0;
	sigset_t all, saved;

	/* The program's signals are for its own threads. */
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &saved);
	while (count + 1 < wanted && count < ARRAY_SIZE(helpers) &&
	       !pthread_create(&helpers[count], NULL, kl_look_up_remaining, &lookups))
		count++;
	pthread_sigmask(SIG_SETMASK, &saved, NULL);
	kl_look_up_remaining(&lookups);
	while (count)
		pthread_join(helpers[--count], NULL);
}

/* IPv4 if every node has it, else IPv6. Where the file spells addresses out, they decide. */
static int kl_choose_family(const struct klease_config *config)
{
	bool literal_v4 = false, named_v6 = false;
	const struct kl_entry *entry;
	const struct kl_address *at;

	kl_for_each_address(at, entry, config) {
		if (at->literal && at->v6.count)
			return AF_INET6;
		literal_v4 |= at->literal;
		named_v6 |= at->v6.count && !at->v4.count;
	}
	return named_v6 && !literal_v4 ? AF_INET6 : AF_INET;
}

static __printf(2, 3) void kl_reject_address(struct kl_address *at, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	vsnprintf(at->problem, sizeof(at->problem), format, args);
	va_end(args);
	at->known = false;
}

/* Every node must come to the same answer, so there must be only one. */
static void kl_pick_address(int family, struct kl_address *at)
{
	const struct kl_answer *answer = family == AF_INET ? &at->v4 : &at->v6;
	const char *unfit = kl_address_unfit(family, answer->bytes);

	memcpy(at->bytes, answer->bytes, sizeof(at->bytes));
	at->known = true;
	if (at->status)
		kl_reject_address(at, "cannot resolve '%s': %s", at->host,
				  gai_strerror(at->status));
	else if (!answer->count)
		kl_reject_address(at, "'%s' has no IPv%d address; nodes are all IPv4 or all IPv6",
				  at->host, family == AF_INET ? 4 : 6);
	else if (answer->count > 1)
		kl_reject_address(at, "'%s' has several addresses; give one", at->host);
	else if (unfit)
		kl_reject_address(at, "'%s' is %s", at->host, unfit);
}

static bool kl_is_loopback(int family, const struct kl_address *at)
{
	if (family == AF_INET)
		return at->bytes[0] == IN_LOOPBACKNET;
	return !memcmp(at->bytes, &in6addr_loopback, sizeof(in6addr_loopback));
}

/* If two entries share an address, a name loses to a literal; otherwise the later line loses. */
static bool kl_gives_way(const struct kl_entry *entry, const struct kl_address *at,
			 const struct kl_entry *other, const struct kl_address *theirs)
{
	if (at->literal != theirs->literal)
		return theirs->literal;
	return other->line <= entry->line;
}

static void kl_compare_address(const struct klease_config *config, const struct kl_entry *entry,
			       struct kl_address *at)
{
	const struct kl_address *theirs;
	const struct kl_entry *other;

	kl_for_each_address(theirs, other, config) {
		if (theirs == at || !theirs->known || !at->known)
			continue;
		/* Debian's /etc/hosts maps a machine's own name to 127.0.1.1. */
		if (kl_is_loopback(config->family, at) && !kl_is_loopback(config->family, theirs))
			kl_reject_address(
				at, "'%s' is a loopback address here; give the one that peers use",
				at->host);
		else if (theirs->port == at->port &&
			 !memcmp(theirs->bytes, at->bytes, sizeof(at->bytes)) &&
			 kl_gives_way(entry, at, other, theirs))
			kl_reject_address(at, "duplicate address: '%s' has it too, on line %d",
					  other->name, other->line);
	}
}

int kl_address_fail(const struct klease_config *config, const struct kl_entry *entry,
		    const struct kl_address *at, int err)
{
	return kl_fail(err, "%s:%d: %s", config->path, entry->line, at->problem);
}

/* Fails for the first address that is missing; with @literal, only for a literal address. */
int kl_addresses_check(const struct klease_config *config, bool literal)
{
	const struct kl_entry *entry;
	const struct kl_address *at;

	kl_for_each_address(at, entry, config)
		if (!at->known && (at->literal || !literal))
			return kl_address_fail(config, entry, at, EINVAL);
	return 0;
}

int klease_config_missing(const struct klease_config *config, klease_text_fn fn, void *data)
{
	const struct kl_entry *entry;
	const struct kl_address *at;
	int count = 0;

	kl_for_each_address(at, entry, config) {
		if (!kl_is_wanted(at))
			continue;
		count++;
		if (!fn)
			continue;
		kl_address_fail(config, entry, at, EAGAIN);
		fn(klease_error(), data);
	}
	return count;
}

int klease_config_resolve(struct klease_config *config)
{
	int err, before = klease_config_missing(config, NULL, NULL), after;
	struct kl_entry *entry;
	struct kl_address *at;

	kl_look_up_all(config, before);
	config->family = kl_choose_family(config);
	kl_for_each_address(at, entry, config)
		kl_pick_address(config->family, at);
	kl_for_each_address(at, entry, config)
		kl_compare_address(config, entry, at);
	err = kl_addresses_check(config, true);
	if (err)
		return err;
	after = klease_config_missing(config, NULL, NULL);
	return before > after ? before - after : 0;
}
