// SPDX-License-Identifier: GPL-2.0
/*
 * A supervisor records the units that it manages, for klease-generator. The units then keep their
 * drop-in whatever happens to the service file or the supervisor. The record is under /etc, because
 * generators run before /var is mounted.
 *
 * A record counts while its service file exists, while the supervisor is enabled, and from a
 * start of the supervisor to its orderly exit, which a file in RUN_DIR shows.
 */
#include <fcntl.h>
#include <unistd.h>

#include "common/file.h"
#include "unit.h"

#define RECORD_DIR "/etc/klease/units"
#define RECORD_MAX 262144

/* The name of the supervisor's own unit, if the supervisor runs as a unit. */
static char *record_name(const struct service *service)
{
	return service->path ? compose("klease@%s" UNIT_SUFFIX, service->name) :
			       compose("klease-unit@%s", service->first->subject);
}

static char *marker_path(const char *record)
{
	return compose(RUN_DIR "/%s.supervises", record);
}

/* Returns NULL if the service has no units. */
static char *record_text(struct service *service)
{
	char *file = service->path ? realpath(service->path, NULL) : NULL, *text;
	struct part *part;
	struct step *step;
	bool any = false;
	size_t size;
	FILE *out = text_open(&text, &size);

	fputs("klease-units 1\n", out);
	if (service->path)
		fprintf(out, "file %s\n", file ?: service->path);
	for_each_step(step, service)
		if (step->kind == &unit_kind)
			for_each_part(part, unit_of(step))
				if (needs_drop_in(part))
					any = fprintf(out, "unit %s\n", part->name);
	fclose(out);
	free(file);
	if (any)
		return text;
	free(text);
	return NULL;
}

static int store(const char *path, const char *text)
{
	if (!text)
		return kl_remove_file(path);
	return kl_make_directory(RECORD_DIR) ?: kl_write_file(path, text);
}

static int create_marker(const char *record)
{
	char *path = marker_path(record);
	int fd = open(path, O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0644);

	free(path);
	return fd < 0 || close(fd) ? -errno : 0;
}

/* If the record cannot be written, the old one stays. */
static int update_record(struct service *service)
{
	char *name = record_name(service), *path = compose(RECORD_DIR "/%s", name);
	char *text = record_text(service), *old;
	int err = text ? create_marker(name) : 0;
	size_t len;

	if (kl_read_file(path, RECORD_MAX, &old, &len))
		old = NULL;
	if (!err && strcmp(text ?: "", old ?: "")) {
		err = store(path, text);
		/* Reload, so that units that have left the service lose their drop-in. */
		if (!err && old)
			systemd_call("Reload", NULL);
	}
	if (err)
		step_fail(service->last, 0, "cannot write %s: %s", path, strerror(-err));
	free(old);
	free(text);
	free(path);
	free(name);
	return err ? EX_OSERR : 0;
}

/* Inspects the units of a service and records them. Returns a step that cannot run, or NULL. */
struct step *units_prepare(struct service *service, int *status)
{
	struct step *step;

	for_each_step(step, service) {
		*status = step->kind->prepare && !step->state ? step->kind->prepare(step) : 0;
		if (*status)
			return step;
	}
	*status = service->foreground ? 0 : update_record(service);
	if (*status)
		return service->last;
	for_each_step(step, service) {
		*status = step->state ? 0 : step_refuse_unfenced(step, step->unfenced);
		if (*status)
			return step;
	}
	return NULL;
}

/* At a clean exit, a unit with no service file and no enabled supervisor loses its drop-in. */
void units_release(struct service *service)
{
	char *name = record_name(service), *path = marker_path(name);

	if (!unlink(path) && (!service->path || access(service->path, F_OK)) &&
	    !systemd_is_shutting_down())
		systemd_call("Reload", NULL);
	free(path);
	free(name);
}
