// SPDX-License-Identifier: GPL-2.0
/*
 * A unit with no fence has ended only when its stop commands have succeeded. systemd skips
 * ExecStop= when a unit fails, and never repeats a command that has failed. So such commands are
 * run from here, each as a transient unit with the user, directory and environment of the original.
 */
#include "unit.h"

static void add_word(json_t *argv, const char *prefix, const char *word)
{
	json_array_append_new(argv, json_sprintf("%s%s", prefix, word));
}

static void add_each(json_t *argv, const char *prefix, json_t *words)
{
	const char *word;
	json_t *value;

	json_object_foreach(words, word, value)
		add_word(argv, prefix, word);
	json_decref(words);
}

static json_t *runner(const struct part *part)
{
	json_t *argv = json_pack("[sssss]", "systemd-run", "--quiet", "--collect",
				 "--service-type=oneshot", "--property=DefaultDependencies=no");
	uint64_t limit = part->unit->step.service->stop_timeout;
	const char *const *property;
	char text[4096];

	if (limit != NEVER)
		json_array_append_new(argv, json_sprintf("--property=TimeoutStartSec=%llums",
							 limit / NSEC_PER_MSEC));
	add_word(argv, "--description=Stop command of ", part->name);
	/* systemd shows a directory that may be missing with !, but expects - as input. */
	for (property = ARGV("User", "Group", "WorkingDirectory"); *property; property++)
		if (!systemd_text(part->name, SERVICE_INTERFACE, *property, text, sizeof(text)) &&
		    *text)
			json_array_append_new(argv, json_sprintf("--property=%s=%s%s", *property,
								 *text == '!' ? "-" : "",
								 text + (*text == '!')));
	add_each(argv, "--setenv=", systemd_list(part->name, SERVICE_INTERFACE, "Environment"));
	add_each(argv, "--property=EnvironmentFile=-", systemd_environment_files(part->name));
	add_word(argv, "", "--");
	return argv;
}

static int exec_argv(struct step *step)
{
	json_t *words = unit_of(step)->argv, *word;
	const char **argv = allocate((json_array_size(words) + 1) * sizeof(*argv));
	size_t i;

	json_array_foreach(words, i, word)
		argv[i] = json_string_value(word);
	child_exec(argv);
}

static int run_command(struct part *part, json_t *command)
{
	struct unit *unit = part->unit;
	struct step *step = &unit->step;
	int status;

	unit->argv = runner(part);
	json_array_extend(unit->argv, json_object_get(command, "argv"));
	status = job_run(step, exec_argv, step->service->stop_timeout);
	json_decref(unit->argv);
	if (!status ||
	    (status == EXIT_FAILURE && json_is_true(json_object_get(command, "optional"))))
		return 0;
	return step_fail(step, EX_OSERR, "the stop command %s of %s has failed; see the journal",
			 systemd_program(command), part->name);
}

/* Runs the commands that have not succeeded yet. Adds the number of all commands to @count. */
static int run_commands(struct part *part, const char *property, size_t *count)
{
	json_t *commands = systemd_commands(part->name, property), *command;
	int status = 0;
	size_t i;

	if (!commands)
		return step_fail(&part->unit->step, EX_OSERR, "%s", systemd_error());
	*count += json_array_size(commands);
	json_array_foreach(commands, i, command)
		if (!status && !json_is_true(json_object_get(command, "done")))
			status = run_command(part, command);
	json_decref(commands);
	return status;
}

/* Cleans up after a failed part. On success, systemd's record of the failure is reset. */
int unit_clean_up(struct part *part)
{
	struct step *step = &part->unit->step;
	size_t count = 0;
	char result[64];
	int status;

	status = run_commands(part, "ExecStop", &count);
	if (!status)
		status = run_commands(part, "ExecStopPost", &count);
	if (status)
		return status;

	/* If a client such as 'docker run' exited by itself, its work has ended too. */
	systemd_text(part->name, SERVICE_INTERFACE, "Result", result, sizeof(result));
	if (!count && step->delegation && strcmp(result, "exit-code"))
		return step_fail(
			step, EX_OSERR,
			"%1$s was killed, and has no ExecStop=; stop its work by hand, and run 'systemctl reset-failed %1$s'",
			part->name);
	systemd_call("ResetFailedUnit", "s", part->name);
	return 0;
}
