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

/* It moves on whenever a unit that is followed may have changed. */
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

/* A unit that was not loaded can come and go with no change of a property being told. */
static int match_unit(const char *unit)
{
	char *path = unit_path(unit);
	int err = sd_bus_match_signal(bus, NULL, NULL, path, "org.freedesktop.DBus.Properties",
				      "PropertiesChanged", on_change, NULL);

	if (err >= 0)
		err = sd_bus_match_signal(bus, NULL, NULL, MANAGER_PATH, MANAGER_INTERFACE,
					  "JobRemoved", on_job_removed, (void *)unit);
	free(path);
	return err;
}

/* Whoever reads a state after this connects again. */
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

	err = sd_bus_call_method(bus, DESTINATION, MANAGER_PATH, MANAGER_INTERFACE, "Subscribe",
				 NULL, NULL, NULL);
	if (err < 0)
		return err;
	err = sd_bus_match_signal(bus, NULL, "org.freedesktop.DBus.Local", NULL,
				  "org.freedesktop.DBus.Local", "Disconnected", on_disconnection,
				  NULL);
	json_object_foreach(followed, unit, value)
		if (err >= 0)
			err = match_unit(unit);
	return err < 0 ? err : sd_bus_attach_event(bus, loop_get(), SD_EVENT_PRIORITY_NORMAL);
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
	return err;
}

/* Before each request. */
static int begin(void)
{
	int err;

	sd_bus_error_free(&error);
	if (bus && sd_bus_is_open(bus) > 0)
		return 0;
	changes++;
	err = try_to_connect(false);
	if (err < 0)
		err = try_to_connect(true);
	if (err >= 0)
		return 0;
	reconnect_soon();
	return sd_bus_error_set_errnof(&error, err, "cannot reach systemd: %s", strerror(-err));
}

/* @unit must last. */
int systemd_follow(const char *unit)
{
	int err = begin();

	if (err || json_object_get(followed, unit))
		return err;
	followed = followed ?: json_object();
	json_object_set_new(followed, unit, json_true());
	err = match_unit(unit);
	return err < 0 ? err : 0;
}

/* A method of the manager, whose answer is of no interest. */
int systemd_call(const char *method, const char *types, ...)
{
	va_list args;
	int err = begin();

	if (err)
		return err;
	va_start(args, types);
	err = sd_bus_call_methodv(bus, DESTINATION, MANAGER_PATH, MANAGER_INTERFACE, method, &error,
				  NULL, types, args);
	va_end(args);
	changes++;
	return err < 0 ? err : 0;
}

/* A @unit of NULL is the manager. The caller unrefs the result, which is NULL for an error. */
static sd_bus_message *get(const char *unit, const char *interface, const char *property,
			   const char *type)
{
	sd_bus_message *reply = NULL;
	char *path;

	if (begin())
		return NULL;
	path = unit ? unit_path(unit) : NULL;
	sd_bus_get_property(bus, DESTINATION, path ?: MANAGER_PATH, interface, property, &error,
			    &reply, type);
	free(path);
	if (!reply)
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

/* The strings are the keys of an object; NULL for an error. */
json_t *systemd_list(const char *unit, const char *property)
{
	sd_bus_message *reply = get(unit, UNIT_INTERFACE, property, "as");
	json_t *list = reply ? json_object() : NULL;
	const char *value;

	if (reply && sd_bus_message_enter_container(reply, 'a', "s") > 0)
		while (sd_bus_message_read(reply, "s", &value) > 0)
			json_object_set_new(list, value, json_true());
	sd_bus_message_unref(reply);
	return list;
}

/* The job first: once that is gone, the state is the one that it has led to. */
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

/* Has it no ExecStart=, or none but true(1)? */
bool systemd_starts_nothing(const char *unit)
{
	sd_bus_message *reply = get(unit, SERVICE_INTERFACE, "ExecStart", "a(sasbttttuii)");
	bool nothing = reply && sd_bus_message_enter_container(reply, 'a', "(sasbttttuii)") > 0;
	const char *program;

	while (nothing && sd_bus_message_enter_container(reply, 'r', "sasbttttuii") > 0)
		nothing = sd_bus_message_read(reply, "s", &program) > 0 &&
			  !strcmp(basename(program), "true") &&
			  sd_bus_message_skip(reply, "asbttttuii") >= 0 &&
			  sd_bus_message_exit_container(reply) >= 0;
	sd_bus_message_unref(reply);
	return nothing;
}

bool systemd_is_shutting_down(void)
{
	char state[32];

	return !systemd_text(NULL, MANAGER_INTERFACE, "SystemState", state, sizeof(state)) &&
	       !strcmp(state, "stopping");
}
