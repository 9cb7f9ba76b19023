/* SPDX-License-Identifier: LGPL-2.1-or-later */
/*
 * libklease: hold, watch and configure klease cluster leases.
 *
 * A function that returns int gives 0 or more on success and a negative errno on failure; one that
 * returns a pointer gives NULL and sets errno. Either way, klease_error() then has the cause as a
 * message. Times are in nanoseconds. Use an object from one thread at a time, except for
 * klease_held().
 */
#ifndef LIBKLEASE_H
#define LIBKLEASE_H

#include <linux/klease.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The last failure in this thread. It may quote input: escape it for a terminal. */
const char *klease_error(void);

/* Reads "250ms", "1.5s" and the like; the units are us, ms, s, min and h. */
int klease_parse_duration(const char *text, uint64_t *ns);

/* The names of uapi/klease.yaml; "unknown" for a value of a later release. */
const char *klease_state_name(unsigned int state);
const char *klease_reason_name(unsigned int reason);
const char *klease_fault_name(unsigned int fault);
const char *klease_event_name(unsigned int event);
const char *klease_policy_name(unsigned int policy);
const char *klease_gate_type_name(unsigned int type);
const char *klease_change_name(unsigned int change);
const char *klease_role_name(unsigned int role);
const char *klease_awaits_name(unsigned int awaits);

/*
 * Holding. A handle holds or awaits one lease at a time and can be reused.
 */
struct klease;

struct klease *klease_open(void);
/* Releases the lease, unless a forked child or a bound process still has it. */
void klease_close(struct klease *lease);

/* For later requests; a new TTL also applies to a lease that is held. */
int klease_set_ttl(struct klease *lease, uint64_t ttl);
int klease_set_value(struct klease *lease, const void *value, size_t len);
int klease_set_keepalive(struct klease *lease, uint64_t interval);
int klease_set_notice(struct klease *lease, uint64_t notice);
int klease_set_on_loss(struct klease *lease, enum klease_policy policy);
/* Also for a request that is under way; see KLEASE_IOC_SET_RANK. */
int klease_set_rank(struct klease *lease, unsigned int rank);

#define KLEASE_WAIT_FOREVER UINT64_MAX

/*
 * Waits up to @timeout. With 0 it asks once: -EAGAIN if the lease is taken,
 * -ENOLINK without a quorum. Otherwise -ETIMEDOUT, or -EINTR after a signal.
 */
int klease_acquire(struct klease *lease, const char *name, uint64_t timeout);
/* -ENOLCK if it was no longer held; the handle is free again all the same. */
int klease_release(struct klease *lease);

/*
 * For an event loop: request (@flags are KLEASE_ACQUIRE_TRY and _MUST_RELEASE), poll the
 * descriptor for input, and call klease_update() when it is readable.
 */
int klease_request(struct klease *lease, const char *name, unsigned int flags);
int klease_fd(const struct klease *lease);
/* Returns the enum klease_state as it is now. Never blocks. */
int klease_update(struct klease *lease);
/* The same, but a descriptor that is readable stays so. */
int klease_peek(struct klease *lease);
/* As of the last of those three calls. They prove nothing. */
uint64_t klease_last_token(const struct klease *lease);
unsigned int klease_last_reason(const struct klease *lease);
unsigned int klease_last_flags(const struct klease *lease);

/*
 * The fencing token if the lease is held at this instant, else 0. No system
 * call after the first. @deadline, if not NULL, gets the end of the current
 * term in CLOCK_MONOTONIC. Not for a process that has changed its time
 * namespace since klease_open().
 */
uint64_t klease_held(struct klease *lease, uint64_t *deadline);

/* These act on a lease that is held; linux/klease.h describes them. */
int klease_keepalive(struct klease *lease);
int klease_detach(struct klease *lease);
int klease_bind(struct klease *lease);
int klease_bind_process(struct klease *lease, int pid);
int klease_kill(struct klease *lease, int sig);
int klease_abandon(struct klease *lease);
/* With a @path of NULL, it removes the rule, and needs no lease. */
int klease_bind_cgroup(struct klease *lease, const char *label, const char *path,
		       unsigned int flags);

/* Release a detached lease; with a @token other than 0, only that tenure. */
int klease_release_name(struct klease *lease, const char *name, uint64_t token);
/*
 * Have whoever holds @name on this node stop and release it, and give @node, if
 * not NULL, the first turn; see KLEASE_IOC_HANDOVER. @lease must be idle.
 * klease_last_token() then gives the tenure that ended.
 */
int klease_handover(struct klease *lease, const char *name, const char *node, uint64_t timeout);
/*
 * Send one handover request, which gets no reply, to whichever node holds @name; see
 * KLEASE_IOC_PETITION. -ENOLCK if this node is a voter, and knows of no owner.
 */
int klease_petition(struct klease *lease, const char *name, const char *node, uint64_t token,
		    unsigned int flags);
/* Requests a handover to this node. Only a holder whose rank is above @rank complies. */
int klease_claim(struct klease *lease, const char *name, unsigned int rank);
/*
 * End the present tenure of @name, on whichever node, and wait until it is over; see
 * KLEASE_IOC_REVOKE. @lease must be idle. klease_last_token() then gives the tenure that it
 * waited for, or 0.
 */
int klease_revoke(struct klease *lease, const char *name, uint64_t timeout);

/* For a program that takes the place of 'klease guard'; linux/klease.h describes them. */
int klease_arm(struct klease *lease, int fd, uint64_t reach);
int klease_feed(struct klease *lease);
int klease_disarm(struct klease *lease);

/*
 * Observing. Replies and events are messages, read by the KLEASE_A_* attributes
 * of uapi/klease.yaml, and valid only during the callback.
 */
struct klease_conn;
struct klease_msg;

/*
 * Any result but 0 ends the callbacks and becomes the result of the call. A callback may make
 * queries of its own, on the same connection.
 */
typedef int (*klease_msg_fn)(const struct klease_msg *msg, void *data);

struct klease_conn *klease_connect(void);
void klease_disconnect(struct klease_conn *conn);

int klease_get_node(struct klease_conn *conn, klease_msg_fn fn, void *data);
int klease_get_peers(struct klease_conn *conn, klease_msg_fn fn, void *data);
/* All leases if @name is NULL. A name that is not known gives no callback. */
int klease_get_leases(struct klease_conn *conn, const char *name, klease_msg_fn fn, void *data);
int klease_get_gates(struct klease_conn *conn, klease_msg_fn fn, void *data);

/* Returns a descriptor, owned by @conn, that is readable when there are events. */
int klease_subscribe(struct klease_conn *conn);
/*
 * Passes on some of the waiting events. Never blocks. -ENOBUFS if any were
 * missed: get the state again and go on. -ENODEV if the module was unloaded.
 */
int klease_read_events(struct klease_conn *conn, klease_msg_fn fn, void *data);

/* An attribute that is absent reads as 0 or NULL. */
int klease_msg_has(const struct klease_msg *msg, unsigned int attr);
uint64_t klease_msg_uint(const struct klease_msg *msg, unsigned int attr);
const char *klease_msg_string(const struct klease_msg *msg, unsigned int attr);
const void *klease_msg_bytes(const struct klease_msg *msg, unsigned int attr, size_t *len);

/*
 * Packet gates; disk gates are made with libdevmapper. An @address is text,
 * ADDRESS/LENGTH, and a @guard of 0 is the default.
 */

/*
 * Returns 1 if something other than klease has put the address on an interface, and 0 if not.
 * -EADDRINUSE if it is the node's own: its routes or its source address depend on it.
 * @interface matters only for a link-local address, and may be NULL.
 */
int klease_check_ip(const char *address, const char *interface);
/* Removes an address for which klease_check_ip() returns 1, and fails as that does. */
int klease_remove_stray_ip(struct klease_conn *conn, const char *lease, const char *address,
			   const char *interface);
/*
 * Makes the gate and then adds the address to @interface, unless they are there. Fails as
 * klease_check_ip() does.
 */
int klease_fence_ip(struct klease_conn *conn, const char *lease, const char *address,
		    const char *interface, uint64_t guard);
/*
 * Resets the TCP connections of the address, removes it, and then the gate. A link-local
 * @address may name its interface, as in fe80::1%eth0.
 */
int klease_unfence_ip(struct klease_conn *conn, const char *address);
int klease_fence_mark(struct klease_conn *conn, const char *lease, uint32_t mark, uint32_t mask,
		      uint64_t guard);
int klease_unfence_mark(struct klease_conn *conn, uint32_t mark, uint32_t mask);

/*
 * Configuring; see klease.conf(5).
 */
struct klease_config;

#define KLEASE_CONFIG_FILE "/etc/klease/klease.conf"
#define KLEASE_STATE_DIR "/var/lib/klease"

/* Also resolves host names, and fails if one gives no address. It does not read the key. */
struct klease_config *klease_config_load(const char *path);
/* The same, but the address of such a name is only missing. A node can run without it. */
struct klease_config *klease_config_load_partial(const char *path);
/* Looks those names up again, which may take long. Returns how many fewer are missing. */
int klease_config_resolve(struct klease_config *config);

typedef void (*klease_text_fn)(const char *text, void *data);

/* Returns how many addresses are missing. @fn, if not NULL, is told the cause of each. */
int klease_config_missing(const struct klease_config *config, klease_text_fn fn, void *data);
/* For example, so that another thread can resolve names while this one uses the original. */
struct klease_config *klease_config_copy(const struct klease_config *config);
void klease_config_free(struct klease_config *config);
/* As a configuration file, sorted and with every default spelt out. */
int klease_config_print(const struct klease_config *config, FILE *out);

/* The defaults are the host name and KLEASE_STATE_DIR. */
int klease_config_set_node(struct klease_config *config, const char *node);
int klease_config_set_state_dir(struct klease_config *config, const char *dir);
/* The highest max-ttl that this node may have run with; stands in for a bad state file. */
int klease_config_set_former_max_ttl(struct klease_config *config, uint64_t max_ttl);
/* For klease_node_recover(): the voters that are gone for good, with commas between them. */
int klease_config_set_lost(struct klease_config *config, const char *names);

/* Nodes are numbered from 0: the voters in order of name, and then the others. */
struct sockaddr_storage;

const char *klease_config_cluster(const struct klease_config *config);
const char *klease_config_key_file(const struct klease_config *config);
uint64_t klease_config_max_ttl(const struct klease_config *config);
unsigned int klease_config_voters(const struct klease_config *config);
/* The number of this node. */
int klease_config_self(const struct klease_config *config);
/* NULL beyond the last node. */
const char *klease_config_node_name(const struct klease_config *config, unsigned int node);
/* @which is 0, or 1 for a second address. Returns the length, -ENOENT, or -EAGAIN if missing. */
int klease_config_node_address(const struct klease_config *config, unsigned int node,
			       unsigned int which, struct sockaddr_storage *address);

#define KLEASE_KEYS_MAX 2

/*
 * Returns how many keys the key file has; the newest is last. -EINVAL if any user but its
 * owner can read or write the file.
 */
int klease_config_read_keys(const struct klease_config *config,
			    unsigned char keys[KLEASE_KEYS_MAX][KLEASE_KEY_LEN]);
/* Reads the key file now. All later uses of @config take those keys. */
int klease_config_keep_keys(struct klease_config *config);

/*
 * Counts the restart on disk, then starts the node, which keeps a file there open.
 * -EADDRNOTAVAIL if the machine has none of its addresses.
 */
int klease_node_start(struct klease_conn *conn, const struct klease_config *config);
int klease_node_stop(struct klease_conn *conn);
/*
 * Applies @config to the running node, whose name and state directory it keeps.
 * -EBUSY if the step is not safe yet, -EINVAL if it never is. Returns the enum
 * klease_change that the node is then at.
 */
int klease_node_reload(struct klease_conn *conn, const struct klease_config *config);
/*
 * Like a reload, but the voters of @config take over without the consent of the present
 * ones. If a majority of those still exists, a lease can have two owners. -EINVAL unless
 * klease_config_set_lost() has named every voter that is silent. -EBUSY until those have been
 * silent for 10 s, while the node hears a majority, and in quarantine.
 */
int klease_node_recover(struct klease_conn *conn, const struct klease_config *config);
/* Returns the enum klease_change. A change goes on whether or not anyone asks. */
int klease_node_settle(struct klease_conn *conn);

/* See epoch-raise in uapi/klease.yaml. */
int klease_raise_epoch(struct klease_conn *conn, uint64_t epoch);

/* Like klease_config_missing(), and also counts an address of the node that the machine lacks. */
int klease_node_missing(struct klease_conn *conn, const struct klease_config *config,
			klease_text_fn fn, void *data);
/*
 * Gives the node those addresses of @config that have appeared since its start or reload
 * with it, and returns how many are still missing. Call it every few seconds until that is
 * 0. -ESTALE once the node has been stopped or given another configuration.
 */
int klease_node_complete(struct klease_conn *conn, struct klease_config *config);
/* After a start has failed with -EADDRNOTAVAIL: have klease_node_complete() try it again. */
int klease_node_start_later(const struct klease_config *config);

/* Writes the text of a new key file. */
int klease_keygen(FILE *out);

#ifdef __cplusplus
}
#endif

#endif /* LIBKLEASE_H */
