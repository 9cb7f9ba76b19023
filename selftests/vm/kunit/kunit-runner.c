// SPDX-License-Identifier: GPL-2.0
/*
 * Runs the KUnit suites of each module that is loaded after this one. A kernel
 * without CONFIG_KUNIT does not note where they are, so they are found by the
 * name that kunit_test_suites() gives its array.
 */
#include <kunit/test.h>
#include <linux/module.h>

static int module_changed(struct notifier_block *block, unsigned long state, void *data)
{
	const struct module *module = data;
	const struct mod_kallsyms *table = rcu_dereference_raw(module->kallsyms);
	unsigned int i;

	if (state != MODULE_STATE_LIVE && state != MODULE_STATE_GOING)
		return NOTIFY_DONE;

	for (i = 0; i < table->num_symtab; i++) {
		const Elf_Sym *symbol = &table->symtab[i];
		struct kunit_suite **suites = (void *)symbol->st_value;
		int count = symbol->st_size / sizeof(*suites);

		if (!strstarts(table->strtab + symbol->st_name, "__UNIQUE_ID_array"))
			continue;
		if (state == MODULE_STATE_LIVE)
			__kunit_test_suites_init(suites, count);
		else
			__kunit_test_suites_exit(suites, count);
	}
	return NOTIFY_OK;
}

static struct notifier_block notifier = { .notifier_call = module_changed };

static int __init runner_init(void)
{
	return register_module_notifier(&notifier);
}
module_init(runner_init);

MODULE_DESCRIPTION("Runs KUnit suites on a kernel that was built without KUnit");
MODULE_LICENSE("GPL");
