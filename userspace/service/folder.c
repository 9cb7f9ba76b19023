// SPDX-License-Identifier: GPL-2.0
/* A folder of service files. No two services may have the same address, disk or unit. */
#include <dirent.h>
#include <libgen.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/file.h"
#include "service.h"

#define SUFFIX ".conf"

/* @fn gets the name and the path of each service file, in order. */
void each_service_file(const char *dir, void (*fn)(const char *name, const char *path, void *data),
		       void *data)
{
	struct dirent **entries = NULL;
	int count = scandir(dir, &entries, NULL, alphasort), i;

	for (i = 0; i < count; i++) {
		char *name = entries[i]->d_name, *suffix = strrchr(name, '.');
		char *path = compose("%s/%s", dir, name);

		if (*name != '.' && suffix && !strcmp(suffix, SUFFIX)) {
			*suffix = '\0';
			fn(name, path, data);
		}
		free(path);
		free(entries[i]);
	}
	free(entries);
}

/* A file with an error counts up to that error. */
static void add_resources(const char *name, const char *path, void *resources)
{
	struct service service;
	struct step *step;

	service_init(&service, name);
	service_read(&service, path);
	for_each_step(step, &service) {
		char *key = step->kind->resource ? step->kind->resource(step) : NULL;

		if (key && !json_object_get(resources, key))
			json_object_set_new_nocheck(resources, key, json_array());
		if (key)
			json_array_append_new(json_object_get(resources, key),
					      json_pack("[si]", name, step->line));
		free(key);
	}
}

/* For each resource that a service of the folder has, the services and lines that name it. */
json_t *folder_resources(const char *dir)
{
	json_t *resources = json_object();

	each_service_file(dir, add_resources, resources);
	return resources;
}

static void add_to_stamp(const char *name, const char *path, void *data)
{
	uint64_t *stamp = data;
	struct stat st = {};

	stat(path, &st);
	*stamp = hash_bytes(*stamp, name, strlen(name));
	*stamp = hash_bytes(*stamp, &st.st_ino, sizeof(st.st_ino));
	*stamp = hash_bytes(*stamp, &st.st_size, sizeof(st.st_size));
	*stamp = hash_bytes(*stamp, &st.st_ctim, sizeof(st.st_ctim));
}

/* Changes with any file of the folder, and with any device, as two names may then mean one disk. */
static uint64_t folder_stamp(const char *dir)
{
	uint64_t stamp = hash_bytes(HASH_START, dir, strlen(dir));
	char *uevents;
	size_t len;

	if (!kl_read_file("/sys/kernel/uevent_seqnum", 32, &uevents, &len)) {
		stamp = hash_bytes(stamp, uevents, len);
		free(uevents);
	}
	each_service_file(dir, add_to_stamp, &stamp);
	return stamp;
}

static bool any_named_twice(json_t *resources)
{
	const char *key;
	json_t *users;

	json_object_foreach(resources, key, users)
		if (json_array_size(users) > 1)
			return true;
	return false;
}

/* Supervisors start together. If one has found no conflict, the others need not read the files. */
static json_t *folder_resources_once(const char *dir)
{
	uint64_t stamp = folder_stamp(dir), checked = 0;
	int fd = run_open("folder.checked");
	json_t *resources = NULL;

	flock(fd, LOCK_EX);
	if (pread(fd, &checked, sizeof(checked), 0) < 0 || checked != stamp)
		resources = folder_resources(dir);
	if (resources && !any_named_twice(resources))
		(void)!pwrite(fd, &stamp, sizeof(stamp), 0);
	close(fd);
	return resources;
}

/*
 * As folder_resources(), if the file of @service is services/NAME.conf. NULL if it is not, or if
 * the folder is known to have no conflict.
 */
json_t *folder_resources_beside(const struct service *service)
{
	char *path = realpath(service->path, NULL);
	char *tail = compose("/services/%s" SUFFIX, service->name);
	json_t *resources = path && has_suffix(path, tail) ? folder_resources_once(dirname(path)) :
							     NULL;

	free(tail);
	free(path);
	return resources;
}

static bool is_shared(struct step *step, json_t *resources)
{
	char *key = step->kind->resource(step);
	json_t *users = json_object_get(resources, key), *user;
	const char *name;
	size_t i;
	int line;

	free(key);
	json_array_foreach(users, i, user)
		if (!json_unpack(user, "[si]", &name, &line) && strcmp(name, step->service->name))
			return step_fail(
				step, true, "%s%s:%d has it too, and %s", name, SUFFIX, line,
				"two services could use it at once; remove it from one of the files");
	return false;
}

/*
 * Why a service that has been read from its file must not run, or NULL. The message lasts until the
 * next step_reject(). For @strictly, see service_inspect().
 */
const char *service_refusal(struct service *service, json_t *resources, bool strictly)
{
	struct step *step = service_inspect(service, strictly), *other;

	for_each_step(other, service)
		if (!step && other->kind->resource && is_shared(other, resources))
			step = other;
	if (!step)
		return NULL;
	return step_reject("%s:%d: %s %s: %s", service->path, step->line, step->kind->name,
			   step_subject(step, !geteuid()), step->why);
}
