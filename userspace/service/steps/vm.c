// SPDX-License-Identifier: GPL-2.0
/*
 * vm = DOMAIN|FILE.xml
 *
 * The guest runs no instruction before its QEMU is bound to the lease:
 *
 *  1. The supervisor adds the token to the domain's XML, and creates the domain paused.
 *  2. At "prepare", libvirt's hook refuses any start that does not have the token.
 *  3. At "started", the supervisor binds QEMU. If the hook gets no answer, libvirt kills QEMU.
 *     Until the hook returns, libvirt lets nobody resume the domain.
 *  4. The supervisor resumes the domain, if step 3 has happened.
 *
 * If libvirtd dies before step 3, the next libvirtd asks at "reconnect", and kills QEMU.
 */
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "service/guest.h"

#define VIRSH(...) ARGV("virsh", "--quiet", "--connect", "qemu:///system", __VA_ARGS__)
#define HOOK "/etc/libvirt/hooks/qemu.d/klease"
#define PID_DIR "/run/libvirt/qemu"
#define NAME_CHARS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._+-"
#define NAME_MAX_LEN 128
/* The state is read this often even without an event, because an event can be missed. */
#define EVENT_TIMEOUT_S "20"
/* A guest that is still booting misses the request to shut down. */
#define SHUTDOWN_REPEAT_S 10
#define CLEANUP_TIMEOUT (10 * NSEC_PER_SEC)

struct vm {
	struct guest guest;
	char name[NAME_MAX_LEN + 1]; /* for guest.id */
	bool responsive; /* the guest's CPUs run, so it can act on a request to shut down */
};

static struct vm *vm_of(struct step *step)
{
	return (struct vm *)step;
}

static bool has_file(const struct step *step)
{
	return *step->subject == '/';
}

/* virsh takes a number for the ID of a running domain, which could be any domain. */
static const char *name_problem(const char *name)
{
	if (!name[strspn(name, "+0123456789")])
		return step_reject("virsh would take '%s' for an ID; rename the domain", name);
	if (name[strspn(name, NAME_CHARS)] || strchr(".-", *name) || strlen(name) > NAME_MAX_LEN)
		return step_reject("'%s' is not a domain's name of 1 to %d of a-z 0-9 . _ + -",
				   name, NAME_MAX_LEN);
	return NULL;
}

static const char *vm_parse(struct service *service, char *text)
{
	const char *word = kl_ini_next_word(&text);
	const struct step *other;

	if (!word || !*word || kl_ini_next_word(&text))
		return "name one libvirt domain, or one XML file by its whole path";
	if (*word != '/' && (has_suffix(word, ".xml") || strchr(word, '/')))
		return "name the file by its whole path, as in /etc/klease/web.xml";
	if (*word != '/' && name_problem(word))
		return name_problem(word);
	for_each_step(other, service)
		if (other->kind == &vm_kind && !strcmp(other->subject, word))
			return step_reject("%s is a step of this service already", word);
	step_add(service, &vm_kind, sizeof(struct vm), word);
	return NULL;
}

static char *vm_resource(struct step *step)
{
	struct domain domain = {};
	char *resource;

	if (has_file(step))
		vm_read_file(step->subject, &domain);
	resource = compose("vm:%s", domain.name ?: step->subject);
	domain_free(&domain);
	return resource;
}

/* Can block. The caller frees @domain, even after a failure. */
static int load(struct step *step, struct domain *domain)
{
	const char *problem;
	char *xml = NULL;

	*domain = (struct domain){};
	if (!has_file(step) &&
	    guest_call(step, VIRSH("dumpxml", "--inactive", "--security-info", step->subject),
		       &xml))
		return EX_UNAVAILABLE;
	problem = xml ? domain_parse(domain, xml) : vm_read_file(step->subject, domain);
	if (!problem)
		problem = name_problem(domain->name);
	return problem ? step_fail(step, EX_CONFIG, "%s", problem) : 0;
}

static int check_domain(struct step *step)
{
	struct domain domain;
	int status = load(step, &domain) ?: vm_check_disks(step, &domain, false);

	domain_free(&domain);
	return status;
}

/* libvirtd may hang, so a domain that it defines is left to the monitor. */
static int vm_inspect(struct step *step)
{
	return has_file(step) ? check_domain(step) : 0;
}

static int test_libvirt(struct step *step)
{
	if (access(HOOK, X_OK))
		return step_fail(step, EX_CONFIG, "klease's hook for libvirt, " HOOK ": %m");
	if (has_file(step) && guest_call(step, VIRSH("uri"), NULL))
		return EX_UNAVAILABLE;
	return check_domain(step);
}

static int test_unused(struct step *step)
{
	return guest_test_seldom(step, test_libvirt);
}

static enum fitness vm_fit(struct step *step)
{
	static const struct monitor_ops ops = { .test = test_unused };

	return guest_fitness(step, &ops);
}

/* QEMU holds a lock on its PID file, so a stale file names no process. Returns 0 for none. */
static pid_t find_qemu(const struct vm *vm)
{
	char *path = compose(PID_DIR "/%s.pid", vm->name);
	int fd = open(path, O_RDONLY | O_CLOEXEC);
	struct flock lock = { .l_type = F_WRLCK };

	free(path);
	if (fd < 0)
		return 0;
	if (fcntl(fd, F_GETLK, &lock) || lock.l_type == F_UNLCK)
		lock.l_pid = 0;
	close(fd);
	return lock.l_pid;
}

static bool allows(struct guest *guest, const struct guest_request *request)
{
	struct step *step = &guest->step;
	pid_t qemu = find_qemu(vm_of(step));

	if (!strcmp(request->operation, "reconnect"))
		return guest->bound && guest_is_running(guest) && qemu == guest->pid;
	if (step->state != STEP_STARTING || guest->bound ||
	    request->argument != step->service->token || service_must_end(step->service))
		return false;
	if (!strcmp(request->operation, "started"))
		return qemu && !guest_follow(guest, qemu) && guest_bind(guest, qemu);
	return !strcmp(request->operation, "prepare");
}

static enum admission vm_admit(struct step *step, const char *text)
{
	return guest_admit(&vm_of(step)->guest, text, allows);
}

static int create_paused(struct step *step)
{
	struct domain domain;
	int status = load(step, &domain) ?: vm_check_disks(step, &domain, true), fd;

	if (status)
		return status;
	if (strcmp(domain.name, vm_of(step)->name))
		return step_fail(step, EX_CONFIG, "the domain is called %s, and not %s",
				 domain.name, vm_of(step)->name);
	fd = memfd_create("domain", 0);
	if (fd < 0 || domain_write_marked(&domain, step->service->token, fd))
		return step_fail(step, EX_OSERR, "cannot copy the XML: %m");
	return guest_call(step, VIRSH("create", "--paused", compose("/proc/self/fd/%d", fd)), NULL);
}

static int create(struct step *step)
{
	return guest_report(step, create_paused(step));
}

static int resume(struct step *step)
{
	return guest_report(step, guest_call(step, VIRSH("resume", vm_of(step)->name), NULL));
}

/* A pause for a backup, a snapshot or the operator is not a failure, and nor is no answer. */
static void await_event(struct step *step)
{
	const char *name = vm_of(step)->name;
	char *state;

	if (guest_call(step, VIRSH("domstate", "--reason", name), &state))
		_exit(0);
	state[strcspn(state, "\n")] = '\0';
	if (strstr(state, "crashed") ||
	    is_one_of(state, ARGV("paused (I/O error)", "paused (watchdog)"))) {
		say("the domain is %s", state);
		_exit(1);
	}
	guest_call(step, VIRSH("event", name, "lifecycle", "--timeout", EVENT_TIMEOUT_S), NULL);
	_exit(0);
}

static int vm_start(struct step *step)
{
	uint64_t timeout = step->service->start_timeout;
	struct vm *vm = vm_of(step);
	int status;

	monitor_stop(step);
	vm->responsive = false;
	status = guest_open_admission(&vm->guest) ?: job_run_agent(step, create, timeout);
	if (status)
		return status;
	if (!vm->guest.bound)
		return step_fail(step, EX_CONFIG,
				 "libvirt did not run klease's hook; restart libvirtd");
	status = job_run_agent(step, resume, timeout);
	if (status)
		return status;
	vm->responsive = true;
	probe_begin(step, await_event, NEVER);
	return 0;
}

static const char *vm_watch(struct step *step)
{
	struct vm *vm = vm_of(step);

	if (!guest_is_running(&vm->guest))
		return "the domain is no longer running";
	vm->responsive = !probe_problem(step);
	return probe_problem(step);
}

static void shut_down(struct step *step)
{
	if (!guest_call(step, VIRSH("shutdown", vm_of(step)->name), NULL))
		sleep(SHUTDOWN_REPEAT_S);
	_exit(0);
}

/* After QEMU's exit, libvirt opens the disks to restore their owners. This waits for that. */
static int await_libvirt(struct step *step)
{
	return guest_call(step, VIRSH("destroy", vm_of(step)->name), NULL);
}

/* Also stops a QEMU that no hook has reported. */
static int vm_stop(struct step *step)
{
	struct vm *vm = vm_of(step);
	pid_t qemu = find_qemu(vm);
	int status;

	if (qemu && !guest_is_running(&vm->guest))
		guest_follow(&vm->guest, qemu);
	status = guest_stop(&vm->guest, vm->responsive ? shut_down : NULL);
	guest_shut_admission(&vm->guest);
	if (!status && step->state == STEP_STOPPING && step->service->mounts &&
	    service_held(step->service))
		job_run_agent(step, await_libvirt, CLEANUP_TIMEOUT);
	return status;
}

static int record(struct step *step)
{
	struct domain domain = {};
	int status = has_file(step) ? load(step, &domain) : 0;
	const char *name = domain.name ?: step->subject;

	status = status ?: vm_record(step, name);
	if (!status)
		dprintf(STDOUT_FILENO, "%s", name);
	return guest_report(step, status);
}

/* The domain may have been running since before it became a service, with no binding. */
static int vm_clear(struct step *step)
{
	struct vm *vm = vm_of(step);
	char *name;
	int status;

	if (guest_is_running(&vm->guest))
		return step_fail(step, EX_OSERR, "the killed QEMU, process %d, has not exited yet",
				 vm->guest.pid);
	status = job_capture(step, record, CLEAR_TIMEOUT, &name);
	if (status)
		return status;
	snprintf(vm->name, sizeof(vm->name), "%s", name);
	free(name);
	vm->guest.id = vm->name;
	vm->responsive = true;
	return vm_stop(step);
}

const struct step_kind vm_kind = {
	.name = "vm",
	.fence = FENCE_KILL,
	.has_processes = true,
	.parse = vm_parse,
	.resource = vm_resource,
	.inspect = vm_inspect,
	.fit = vm_fit,
	.start = vm_start,
	.watch = vm_watch,
	.stop = vm_stop,
	.clear = vm_clear,
	.admit = vm_admit,
};
