// SPDX-License-Identifier: GPL-2.0
#include <stdarg.h>
#include <systemd/sd-bus.h>
#include <unistd.h>

#include "systemd.h"

#define DESTINATION "org.freedesktop.systemd1"
#define MANAGER_PATH "/org/freedesktop/systemd1"
#define MANAGER_INTERFACE "org.freedesktop.systemd1.Manager"
/* For a machine with no message bus. */
#define PRIVATE_ADDRESS "unix:path=/run/systemd/private"
#define COMMAND_TYPE "sasbttttuii"
#define RECONNECT_AFTER NSEC_PER_SEC

static sd_bus *bus;
static sd_bus_error error;
static sd_event_source *reconnection;
static json_t *followed;
static unsigned int changes;

const char *systemd_error(void)
{
	return error.message ?: "systemd does not answer";
}

/* A counter that rises whenever a followed unit may have changed. */
unsigned int systemd_changes(void)
{
	return changes;
}

static int on_change(sd_bus_message *message, void *unused, sd_bus_error *unused_error)
{
	changes++;
	return 0;
}

static int on_job_removed(sd_bus_message *message, void *unit, sd_bus_error *unused_error)
{
	const char *path, *name;
	uint32_t id;

	if (sd_bus_message_read(message, "uos", &id, &path, &name) > 0 && !strcmp(name, unit))
		changes++;
	return 0;
}

static char *unit_path(const char *unit)
{
	char *path;

	if (sd_bus_path_encode(MANAGER_PATH "/unit", unit, &path) < 0)
		die(EX_OSERR, "out of memory");
	return path;
}

static int on_reply(sd_bus_message *message, void *reply, sd_bus_error *unused_error)
{
	*(sd_bus_message **)reply = sd_bus_message_ref(message);
	return 0;
}

/* The caller unrefs the result, which is NULL for an error. sd-bus provides the timeout. */
static sd_bus_message *callv(const char *path, const char *interface, const char *method,
			     const char *types, va_list args)
{
	sd_bus_message *reply = NULL;
	int err = sd_bus_call_method_asyncv(bus, NULL, DESTINATION, path, interface, method,
					    on_reply, &reply, types, args);

	if (err < 0) {
		sd_bus_error_set_errno(&error, err);
		return NULL;
	}
	while (!reply)
		loop_once(NEVER);
	loop_wake();
	if (!sd_bus_message_is_method_error(reply, NULL))
		return reply;
	if (sd_bus_message_get_errno(reply) == ETIMEDOUT)
		sd_bus_error_setf(&error, SD_BUS_ERROR_TIMEOUT,
				  "systemd did not answer the request %s within 25 s", method);
	else
		sd_bus_error_copy(&error, sd_bus_message_get_error(reply));
	return sd_bus_message_unref(reply);
}

static sd_bus_message *call(const char *path, const char *interface, const char *method,
			    const char *types, ...)
{
	sd_bus_message *reply;
	va_list args;

	va_start(args, types);
	reply = callv(path, interface, method, types, args);
	va_end(args);
	return reply;
}

/* For a reply whose content is of no interest. */
static int discard(sd_bus_message *reply)
{
	sd_bus_message_unref(reply);
	return reply ? 0 : -sd_bus_error_get_errno(&error);
}

/*
 * A unit that was not loaded can start and stop without any PropertiesChanged signal. The reference
 * only saves time: without one, systemd reads the files of a stopped unit again for each request.
 */
static int match_unit(const char *unit)
{
	char *path = unit_path(unit);
	int err = sd_bus_match_signal_async(bus, NULL, NULL, path,
					    "org.freedesktop.DBus.Properties", "PropertiesChanged",
					    on_change, NULL, NULL);

	if (err >= 0)
		err = sd_bus_match_signal_async(bus, NULL, NULL, MANAGER_PATH, MANAGER_INTERFACE,
						"JobRemoved", on_job_removed, NULL, (void *)unit);
	sd_bus_call_method_async(bus, NULL, DESTINATION, MANAGER_PATH, MANAGER_INTERFACE, "RefUnit",
				 NULL, NULL, "s", unit);
	free(path);
	return err;
}

/* This makes callers read the state again, which reconnects. */
static int on_reconnection(sd_event_source *source, uint64_t usec, void *unused)
{
	changes++;
	return 0;
}

static void reconnect_soon(void)
{
	if (!reconnection)
		reconnection = loop_add_timer(on_reconnection, NULL);
	loop_set_timer(reconnection, time_after(RECONNECT_AFTER));
}

static int on_disconnection(sd_bus_message *message, void *unused, sd_bus_error *unused_error)
{
	reconnect_soon();
	return 0;
}

static int subscribe(void)
{
	const char *unit;
	json_t *value;
	int err;

	err = sd_bus_attach_event(bus, loop_get(), SD_EVENT_PRIORITY_NORMAL);
	if (err < 0)
		return err;
	err = sd_bus_match_signal_async(bus, NULL, "org.freedesktop.DBus.Local", NULL,
					"org.freedesktop.DBus.Local", "Disconnected",
					on_disconnection, NULL, NULL);
	json_object_foreach(followed, unit, value)
		if (err >= 0)
			err = match_unit(unit);
	return err < 0 ? err : discard(call(MANAGER_PATH, MANAGER_INTERFACE, "Subscribe", NULL));
}

static int open_private(void)
{
	int err = sd_bus_new(&bus);

	if (err < 0)
		return err;
	err = sd_bus_set_address(bus, PRIVATE_ADDRESS);
	return err < 0 ? err : sd_bus_start(bus);
}

static int try_to_connect(bool private)
{
	int err;

	bus = sd_bus_close_unref(bus);
	err = private ? open_private() : sd_bus_open_system(&bus);
	if (err >= 0)
		err = subscribe();
	if (err < 0)
		bus = sd_bus_close_unref(bus);
	sd_bus_error_free(&error);
	return err;
}

/* Connects if necessary. Call this before each request. */
static int begin(void)
{
	int err;

	sd_bus_error_free(&error);
	if (bus && sd_bus_is_open(bus) > 0)
		return 0;
	err = try_to_connect(false);
	if (err < 0)
		err = try_to_connect(true);
	if (err >= 0) {
		changes++;
		return 0;
	}
	reconnect_soon();
	return sd_bus_error_set_errnof(&error, err, "cannot reach systemd: %s", strerror(-err));
}

/* The caller must keep @unit allocated. */
int systemd_follow(const char *unit)
{
	int err = begin();

	if (err || json_object_get(followed, unit))
		return err;
	err = match_unit(unit);
	if (err < 0)
		return err;
	followed = followed ?: json_object();
	return json_object_set_new(followed, unit, json_true());
}

/* Calls a method of the manager, and discards the reply. */
int systemd_call(const char *method, const char *types, ...)
{
	va_list args;
	int err = begin();

	if (err)
		return err;
	va_start(args, types);
	err = discard(callv(MANAGER_PATH, MANAGER_INTERFACE, method, types, args));
	va_end(args);
	changes++;
	return err;
}

/* A @unit of NULL is the manager. The caller unrefs the result, which is NULL for an error. */
static sd_bus_message *get(const char *unit, const char *interface, const char *property,
			   const char *type)
{
	sd_bus_message *reply;
	char *path;

	if (begin())
		return NULL;
	path = unit ? unit_path(unit) : NULL;
	reply = call(path ?: MANAGER_PATH, "org.freedesktop.DBus.Properties", "Get", "ss",
		     interface, property);
	free(path);
	if (reply)
		sd_bus_message_enter_container(reply, 'v', type);
	else
		reconnect_soon();
	return reply;
}

int systemd_text(const char *unit, const char *interface, const char *property, char *text,
		 size_t size)
{
	sd_bus_message *reply = get(unit, interface, property, "s");
	const char *value = "";
	int err = reply ? sd_bus_message_read(reply, "s", &value) : -EIO;

	snprintf(text, size, "%s", value);
	sd_bus_message_unref(reply);
	return err < 0 ? err : 0;
}

/* 1 or 0, or a negative errno. */
int systemd_flag(const char *unit, const char *interface, const char *property)
{
	sd_bus_message *reply = get(unit, interface, property, "b");
	int value = -EIO;

	if (reply)
		sd_bus_message_read(reply, "b", &value);
	sd_bus_message_unref(reply);
	return value;
}

/* Returns an object whose keys are the strings, or NULL for an error. */
json_t *systemd_list(const char *unit, const char *interface, const char *property)
{
	sd_bus_message *reply = get(unit, interface, property, "as");
	json_t *list = reply ? json_object() : NULL;
	const char *value;

	if (reply && sd_bus_message_enter_container(reply, 'a', "s") > 0)
		while (sd_bus_message_read(reply, "s", &value) > 0)
			json_object_set_new(list, value, json_true());
	sd_bus_message_unref(reply);
	return list;
}

/* As systemd_list(). */
json_t *systemd_environment_files(const char *unit)
{
	sd_bus_message *reply = get(unit, SERVICE_INTERFACE, "EnvironmentFiles", "a(sb)");
	json_t *list = reply ? json_object() : NULL;
	const char *path;

	if (reply && sd_bus_message_enter_container(reply, 'a', "(sb)") > 0)
		while (sd_bus_message_read(reply, "(sb)", &path, NULL) > 0)
			json_object_set_new(list, path, json_true());
	sd_bus_message_unref(reply);
	return list;
}

/* The first word is the path of the program, whatever name the unit puts in argv[0]. */
static json_t *read_command(sd_bus_message *reply)
{
	int optional = 0, code = 0, status = 0, words = 0;
	json_t *argv = json_array();
	const char *word = "";
	uint64_t exited = 0;

	sd_bus_message_read(reply, "s", &word);
	json_array_append_new(argv, json_string(word));
	sd_bus_message_enter_container(reply, 'a', "s");
	while (sd_bus_message_read(reply, "s", &word) > 0)
		if (words++)
			json_array_append_new(argv, json_string(word));
	sd_bus_message_exit_container(reply);
	sd_bus_message_read(reply, "bttttuii", &optional, NULL, NULL, &exited, NULL, NULL, &code,
			    &status);
	return json_pack("{s:o, s:b, s:b}", "argv", argv, "optional", optional, "done",
			 exited && code == CLD_EXITED && (!status || optional));
}

/*
 * A property such as ExecStart, or NULL for an error. Each command has "argv"; "optional", if it
 * may fail; and "done", if it has succeeded since the unit's last start.
 */
json_t *systemd_commands(const char *unit, const char *property)
{
	sd_bus_message *reply = get(unit, SERVICE_INTERFACE, property, "a(" COMMAND_TYPE ")");
	json_t *commands = reply ? json_array() : NULL;

	if (reply && sd_bus_message_enter_container(reply, 'a', "(" COMMAND_TYPE ")") > 0) {
		while (sd_bus_message_enter_container(reply, 'r', COMMAND_TYPE) > 0) {
			json_array_append_new(commands, read_command(reply));
			sd_bus_message_exit_container(reply);
		}
	}
	sd_bus_message_unref(reply);
	return commands;
}

const char *systemd_program(json_t *command)
{
	return json_string_value(json_array_get(json_object_get(command, "argv"), 0)) ?: "";
}

/* Reads the job first: once the job is gone, the state shows its result. */
int systemd_status(const char *unit, struct unit_status *status)
{
	sd_bus_message *reply = get(unit, UNIT_INTERFACE, "Job", "(uo)");
	const char *path;
	uint32_t job = 0;

	if (!reply)
		return -EIO;
	sd_bus_message_read(reply, "(uo)", &job, &path);
	sd_bus_message_unref(reply);
	status->has_job = job;
	return systemd_text(unit, UNIT_INTERFACE, "ActiveState", status->state,
			    sizeof(status->state));
}

/* 0 if it has none, and -1 for an error. */
pid_t systemd_main_process(const char *unit)
{
	sd_bus_message *reply = get(unit, SERVICE_INTERFACE, "MainPID", "u");
	uint32_t pid = -1;

	if (reply)
		sd_bus_message_read(reply, "u", &pid);
	sd_bus_message_unref(reply);
	return pid;
}

bool systemd_is_shutting_down(void)
{
	char state[32];

	return !systemd_text(NULL, MANAGER_INTERFACE, "SystemState", state, sizeof(state)) &&
	       !strcmp(state, "stopping");
}
