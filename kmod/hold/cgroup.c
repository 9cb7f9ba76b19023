// SPDX-License-Identifier: GPL-2.0
/*
 * A service manager forks a process, moves it to a cgroup, and has it exec. The fork does not show
 * that the process belongs to a lease. So the process is bound during its exec, by a binary format
 * that is tried first and loads nothing. Rules match by path, because service managers create a new
 * cgroup for each start.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/binfmts.h>
#include <linux/cgroup.h>
#include <linux/module.h>
#include <linux/nsproxy.h>
#include <linux/sched/signal.h>

#include "cgroup.h"
#include "hold.h"

/* The size includes room for the slash that may follow the path of a rule. */
#define KL_PATH_SIZE (KLEASE_CGROUP_MAX + 2)

struct kl_rule {
	struct list_head list;
	struct kl_lease *lease;
	u64 token;
	bool starting;
	char label[KLEASE_NAME_MAX + 1];
	char path[KL_PATH_SIZE]; /* relative to the root of the initial cgroup namespace */
};

/* Each exec reads the list under RCU. */
static LIST_HEAD(kl_rules);
static DEFINE_MUTEX(kl_rules_mutex);

#ifdef CONFIG_CGROUPS
/* Called under RCU. A path that is too long is truncated. */
static void kl_cgroup_of_current(char *path)
{
	cgroup_path(task_dfl_cgroup(current), path, KL_PATH_SIZE);
}

static int kl_cgroup_root_of_current(char *path)
{
	return cgroup_path(current->nsproxy->cgroup_ns->root_cset->dfl_cgrp, path, KL_PATH_SIZE);
}
#else
static void kl_cgroup_of_current(char *path)
{
}

static int kl_cgroup_root_of_current(char *path)
{
	return -EOPNOTSUPP;
}
#endif

/* Returns false if the current process must not run. */
static bool kl_rule_admits(const struct kl_rule *rule)
{
	struct kl_lease *lease = rule->lease;
	bool admitted = !rule->starting;
	struct klease_hold *hold;

	kl_node_lock(lease->node);
	hold = kl_lease_head(lease);
	if (kl_lease_held(lease, rule->token, 0) && kl_is_held(hold->state) &&
	    (rule->starting || !kl_bound_signalled(hold->bound)))
		admitted = !kl_bound_add_process(hold->bound, task_tgid(current));
	kl_node_unlock(lease->node);
	return admitted;
}

/* Called under RCU. */
static noinline int kl_rules_apply(const char *program)
{
	const struct kl_rule *rule;
	char path[KL_PATH_SIZE];
	size_t len;

	*path = '\0';
	kl_cgroup_of_current(path);
	list_for_each_entry_rcu(rule, &kl_rules, list) {
		len = strlen(rule->path);
		if (strncmp(path, rule->path, len) || (path[len] && path[len] != '/') ||
		    kl_rule_admits(rule))
			continue;
		send_sig(SIGKILL, current, 1);
		pr_warn_ratelimited("%*pE: killed %*pE, which was started without its lease\n",
				    (int)strlen(rule->label), rule->label, (int)strlen(program),
				    program);
		return -EPERM;
	}
	return -ENOEXEC;
}

/* Returning -ENOEXEC passes the program on to the real binary formats. */
static int kl_cgroup_exec(struct linux_binprm *bprm)
{
	int err;

	if (list_empty(&kl_rules))
		return -ENOEXEC;
	rcu_read_lock();
	err = kl_rules_apply(kbasename(bprm->filename));
	rcu_read_unlock();
	return err;
}

static struct linux_binfmt kl_cgroup_format = {
	.module = THIS_MODULE,
	.load_binary = kl_cgroup_exec,
};

static void kl_lease_let_go(struct kl_lease *lease)
{
	struct kl_node *node = lease->node;

	kl_lease_put(lease, kl_node_lock(node));
	kl_node_unlock(node);
	kl_node_put(node);
}

static void kl_rule_free(struct kl_rule *rule)
{
	if (!rule)
		return;
	synchronize_rcu();
	kl_lease_let_go(rule->lease);
	kfree(rule);
}

/* A concurrent exec always sees either the old rule or the new one. @rule may be NULL. */
static void kl_rule_replace(const char *label, struct kl_rule *rule)
{
	struct kl_rule *old = NULL, *other;

	mutex_lock(&kl_rules_mutex);
	list_for_each_entry(other, &kl_rules, list)
		if (!strcmp(other->label, label))
			old = other;
	if (old && rule)
		list_replace_rcu(&old->list, &rule->list);
	else if (rule)
		list_add_rcu(&rule->list, &kl_rules);
	else if (old)
		list_del_rcu(&old->list);
	mutex_unlock(&kl_rules_mutex);
	kl_rule_free(old);
}

static int kl_rule_set_path(struct kl_rule *rule, const char *path)
{
	int err;

	if (*path != '/' || path[strlen(path) - 1] == '/')
		return -EINVAL;
	err = kl_cgroup_root_of_current(rule->path);
	if (err < 0)
		return err;
	if (!strcmp(rule->path, "/"))
		*rule->path = '\0';
	return strlcat(rule->path, path, KL_PATH_SIZE) > KLEASE_CGROUP_MAX ? -ENAMETOOLONG : 0;
}

/* The hold that has the tenure @token must already have a set of bound processes. */
int kl_cgroup_bind(const struct klease_cgroup *arg, struct kl_lease *lease, u64 token)
{
	struct kl_rule *rule = kzalloc(sizeof(*rule), GFP_KERNEL);
	int err = rule ? kl_rule_set_path(rule, arg->path) : -ENOMEM;

	if (err) {
		kfree(rule);
		kl_lease_let_go(lease);
		return err;
	}
	rule->lease = lease;
	rule->token = token;
	rule->starting = arg->flags & KLEASE_CGROUP_STARTING;
	strscpy(rule->label, arg->label, sizeof(rule->label));
	kl_rule_replace(arg->label, rule);
	return 0;
}

void kl_cgroup_unbind(const char *label)
{
	kl_rule_replace(label, NULL);
}

void kl_cgroups_init(void)
{
	insert_binfmt(&kl_cgroup_format);
}

void kl_cgroups_exit(void)
{
	struct kl_rule *rule, *next;

	unregister_binfmt(&kl_cgroup_format);
	list_for_each_entry_safe(rule, next, &kl_rules, list)
		kl_rule_free(rule);
}
