# SPDX-License-Identifier: GPL-2.0
"""
The steps vm and container, under Debian's libvirt, Docker and podman. The switch sees each frame
of a nested guest or a container, and the host reads the guest's records from the shared disk.
"""

import contextlib
import time

import ktap
from vm.guest import wait_for
from vm.hosts import PATIENCE, PING, Hosts, block, domain, write
from vm.servers import SERVERS

hosts = Hosts()
wire, ledger = hosts.wire, hosts.ledger
DISK = "disk = /dev/vda reserve=no"
GATE = block("/dev/mapper/klease-web")
FILE = "/etc/klease/web.xml"
REFUSAL = "only its supervisor starts it"
QEMU = "$(</run/libvirt/qemu/web.pid)"


@contextlib.contextmanager
def each_test():
    try:
        yield
    except Exception as error:
        raise AssertionError(hosts.logs()) from error
    finally:
        hosts.switch.heal()
        for name in SERVERS:
            if hosts[name].alive:
                hosts[name].run("pkill -CONT -x 'libvirtd|dockerd|containerd|klease'; true")
        hosts.end_service()
        for name in SERVERS:
            if not hosts[name].alive:
                hosts.boot(name)
        hosts.wait_ready(*hosts.names)


def refused(name, command, why=REFUSAL):
    status, text = hosts[name].attempt(command, 600)
    assert status and why in text, (command, status, text)


def has_moved():
    """From n1 to n2, once, and nothing of the old copy follows the first of the new one."""
    wire.hear("n2", 10)
    assert wire.speakers() == ["n1", "n2"], wire.speakers()


def vm_has_moved():
    has_moved()
    assert len(ledger.runs()) == 2 and not ledger.violations(), ledger.violations()


def has_failed(name, why):
    hosts.wait_until(name, why, lambda state: why in str(state))


def is_undisturbed(token):
    wire.hear("n1", 25)
    state = hosts.state("n1")
    assert (state["state"], state["token"]) == ("running", token), state
    assert wire.speakers() == ["n1"]


def define(devices=GATE, head=""):
    hosts.prepare("libvirt")
    hosts.on_both(f"""{write(FILE, domain("web", devices, head))}
        virsh 'undefine --managed-save web; define {FILE}' 2>&1""")


def run_vm(settings=""):
    define()
    hosts.run_service(f"{DISK}\nvm = web", settings)


def test_a_vm_dies_with_the_lease_without_its_supervisor_and_libvirtd():
    run_vm()
    refused("n2", "virsh start web")
    hosts.end_supervisor("n1", "KILL")
    hosts["n1"].run("pkill -STOP -x libvirtd")
    wire.hear("n1")
    hosts.switch.isolate("n1")
    vm_has_moved()

    hosts["n1"].run("pkill -CONT -x libvirtd")
    wait_for("libvirt to notice", lambda: hosts["n1"].run("virsh domstate web") == "shut off")
    refused("n1", "virsh start web")
    hosts.switch.heal()
    hosts.end_supervisor("n2")
    assert wire.frames[-1].last, "the guest was not asked to shut down"


def long_a_vm_from_a_file_moves_in_order():
    """Its disk is a volume on the gate. libvirt finds the gate by a link that udev would make."""
    hosts.prepare("libvirt")
    hosts.on_both("mkdir -p /dev/block; "
                  "ln -sf ../dm-0 /dev/block/$(awk '/device-mapper/ { print $1 }' /proc/devices):0")
    head = "<metadata><x:y xmlns:x='urn:x'/></metadata>"
    hosts.on_both(write("/run/web.xml", domain("transient", block("/dev/mapper/lv"), head)))
    volume = 'dmsetup status lv || dmsetup create lv --table "0 65536 linear $KLEASE_DISK 0"'
    hosts.run_service(f"{DISK}\ncheck = {volume}\nvm = /run/web.xml")
    refused("n2", "virsh create /run/web.xml")
    assert "urn:x" in hosts["n1"].run("virsh dumpxml transient")
    hosts["n2"].run("klease handover web --to n2", 600)
    vm_has_moved()
    last = [frame for frame in wire.frames if frame.host == "n1"][-1]
    assert last.last and last.number == len(ledger.runs()[0]), last


def long_a_vm_survives_a_partition():
    run_vm()
    hosts.switch.isolate("n1")
    vm_has_moved()
    hosts.switch.heal()
    hosts.wait("n1", "waiting")
    hosts["n1"].run("klease handover web --to n1", 600)
    wire.hear("n1")
    assert wire.speakers() == ["n1", "n2", "n1"] and not ledger.violations()


def long_a_reload_restarts_a_vm_only_if_its_step_has_changed():
    run_vm()
    token = hosts.state("n1")["token"]
    hosts.describe(f"{DISK}\nvm = web\ncheck = true")
    hosts["n1"].run("klease reload", 600)
    is_undisturbed(token)
    assert len(ledger.runs()) == 1
    hosts.on_both("virsh dumpxml --inactive web >/run/web.xml")
    hosts.describe(f"{DISK}\nvm = /run/web.xml")
    hosts["n1"].run("klease reload", 600)
    is_undisturbed(token)
    assert len(ledger.runs()) == 2


def long_a_killed_qemu_moves_the_vm_while_libvirtd_is_stopped():
    run_vm()
    hosts["n1"].run(f"pkill -STOP -x libvirtd; kill -KILL {QEMU}")
    vm_has_moved()
    has_failed("n1", "the domain is no longer running")


def long_a_guest_that_does_not_shut_down_is_killed():
    run_vm("stop-timeout = 4s")
    hosts["n1"].run("virsh suspend web; pkill -STOP -x libvirtd; klease handover web --to n2", 600)
    vm_has_moved()
    assert not any(frame.last for frame in wire.frames)
    assert "is stopped by force" in hosts["n1"].run("cat /run/spawned")


def long_a_reboot_a_pause_and_a_new_libvirtd_are_no_failures():
    run_vm()
    token = hosts.state("n1")["token"]
    hosts["n1"].run("virsh reboot web --mode acpi")
    wait_for("the next boot", lambda: len(ledger.runs()) == 2, limit=PATIENCE)
    hosts["n1"].run("virsh suspend web; sleep 8; virsh resume web")
    hosts["n1"].end(hosts["n1"].run("pgrep -x libvirtd"), "KILL")
    wire.hear("n1", 25)
    hosts.start_daemon("n1", "libvirtd")
    is_undisturbed(token)


def long_a_new_libvirtd_kills_a_vm_that_has_no_supervisor():
    run_vm()
    hosts.end_supervisor("n1", "KILL")
    hosts["n1"].end(hosts["n1"].run("pgrep -x libvirtd"), "KILL")
    hosts.start_daemon("n1", "libvirtd")
    vm_has_moved()


def long_the_next_supervisor_ends_a_vm_that_was_left():
    run_vm()
    hosts.end_supervisor("n1", "KILL")
    hosts.serve("n1")
    vm_has_moved()
    hosts.wait("n1", "waiting")


def long_a_vm_that_pauses_on_an_io_error_has_failed():
    define("<disk><driver name='qemu' type='raw' cache='none' error_policy='stop'/>"
           "<source file='/srv/vm/disk'/><target dev='vdb' bus='virtio'/><boot order='2'/></disk>")
    hosts["n1"].run("""set -e; modprobe -a crc32c ext4; mkfs.ext4 -qF -m 0 /dev/vda 16M
        mount /dev/vda /mnt; truncate -s 1M /mnt/disk; umount /mnt""")
    hosts.run_service(f"{DISK}\nmount = /srv/vm\nvm = web", "stop-timeout = 10s")
    hosts["n1"].run("cd /srv/vm; fallocate -l 16M filler; sync; "
                    "dd if=/dev/zero of=rest bs=1k oflag=direct; true")
    has_failed("n1", "the domain is paused (I/O error)")
    hosts.wait("n2", "running")


def long_a_disk_with_no_gate_is_named():
    network = ("<disk type='network'><source protocol='nbd'><host name='192.0.2.3'/></source>"
               "<target dev='vdc' bus='virtio'/></disk>")
    local = "<disk><source file='/etc/passwd'/><target dev='vdc' bus='virtio'/></disk>"
    hosts.describe(f"{DISK}\nvm = web")
    for devices, why in ((block("/dev/vda"), "disk vdb, /dev/vda, is not on a gate"),
                         (GATE + network, "disk vdc is of the type 'network'"),
                         (GATE + local, "disk vdc, /etc/passwd, is not on a gate")):
        define(devices)
        hosts.serve("n1")
        hosts.wait("n1", "unfit", why)
        hosts.end_supervisor("n1")

    # This one shows only once the steps above have started.
    define(block("/run/late"))
    hosts.describe(f"{DISK}\ncheck = ln -sf /dev/vda /run/late\nvm = web")
    hosts.serve("n1")
    has_failed("n1", "did not start: the writable disk vdb, /run/late, is not on a gate")
    assert not wire.frames


def long_nothing_else_starts_a_vm():
    """The domain has no writable disk, so only the hook is in the way."""
    define("")
    hosts.run_service("vm = web")
    open_tunnel()
    refused("n1", "virsh migrate --live --unsafe web 'qemu+ext:///system?command=/run/to-n2'",
            "cannot migrate")
    wire.hear("n1")

    hosts["n1"].run("virsh save web /run/saved", 600)
    has_moved()
    refused("n1", "virsh restore /run/saved")
    hosts.end_supervisor("n1")
    hosts["n2"].run("klease pause web; virsh managedsave web", 600)
    refused("n2", "virsh start web")
    refused("n2", "virsh start --force-boot web")
    hosts.end_supervisor("n2")

    wire.frames.clear()
    hosts["n1"].run("virsh autostart web; rm -f /run/libvirt/qemu/autostarted; : >/run/spawned")
    hosts["n1"].end(hosts["n1"].run("pgrep -x libvirtd"))
    hosts.start_daemon("n1", "libvirtd")
    assert "Failed to autostart" in hosts["n1"].run("cat /run/spawned")

    hosts["n1"].run("rm -r /etc/klease/domains; sed -i '1i mistake' /etc/klease/services/web.conf")
    refused("n1", "virsh start web", "/etc/klease/services/web.conf")
    hosts["n2"].run("rm /etc/klease/services/web.conf")
    refused("n2", "virsh start web", "/etc/klease/domains/web")
    assert not wire.frames

    # With neither, the domain is an ordinary one. A new supervisor shuts it down.
    hosts["n2"].run("rm /etc/klease/domains/web; virsh start --force-boot web", 600)
    wire.hear("n2")
    hosts.describe("vm = web", "require = false")
    hosts.serve("n2")
    hosts.wait("n2", "unfit")
    assert wire.frames[-1].last and hosts["n2"].run("virsh domstate web") == "shut off"


def open_tunnel():
    """/run/to-n2 on n1 reaches the libvirtd of n2."""
    hosts["n2"].spawn("exec busybox nc -l -p 16509 -e virt-ssh-helper qemu:///system")
    hosts["n1"].run("printf '#!/bin/sh\\nexec busybox nc 192.0.2.2 16509' >/run/to-n2; "
                    "chmod +x /run/to-n2")
    wait_for("the tunnel", lambda: hosts["n2"].run("ss -Hltn sport 16509"))


def long_only_the_supervisors_own_start_is_admitted():
    """While the step starts, another client starts the same domain, and does not pause it."""
    define("")
    hosts.describe("vm = web")
    virsh = ("#!/bin/sh\ncase $* in *create*) /usr/bin/virsh start web >/run/slow/rival 2>&1; esac"
             '\nexec /usr/bin/virsh "$@"')
    hosts["n1"].run(f"mkdir -p /run/slow; {write('/run/slow/virsh', virsh)}; chmod +x /run/slow/*")
    hosts.supervisors["n1"] = hosts["n1"].spawn("PATH=/run/slow:$PATH exec klease serve web")
    hosts.wait("n1", "running")
    assert REFUSAL in hosts["n1"].run("cat /run/slow/rival")


def long_a_vm_does_not_run_unless_libvirt_runs_the_hook():
    define("")
    hook = "/etc/libvirt/hooks/qemu.d/klease"
    hosts.describe("vm = web")
    hosts["n1"].run(f"chmod -x {hook}")
    hosts["n1"].end(hosts["n1"].run("pgrep -x libvirtd"))
    hosts.start_daemon("n1", "libvirtd")
    hosts.serve("n1")
    hosts.wait("n1", "unfit", hook)
    hosts["n1"].run(f"chmod +x {hook}")
    has_failed("n1", "libvirt did not run klease's hook")
    assert not wire.frames
    hosts["n1"].run("pkill -HUP -x libvirtd")
    wire.hear("n1")


def long_control_an_unbound_vm_overlaps():
    hosts.prepare("libvirt")
    hosts.on_both(write("/run/plain.xml", domain("plain", block("/dev/vda"))))
    hosts.run_service("command = virsh create /run/plain.xml && exec sleep 900", "on-loss = none")
    hosts.switch.isolate("n1")
    wire.hear("n2", 25)
    hosts.on_both("virsh destroy plain")
    assert len(wire.speakers()) > 2 and ledger.violations()


def create(engine, options="", bound=True):
    hosts.prepare(engine)
    command = {"docker": "docker create --runtime klease",
               "podman": "podman --runtime /run/libexec/klease/crun create"}[engine]
    hosts.on_both(f"""{engine} rm -f web 2>&1 || true
        {command if bound else f"{engine} create"} --name web --network host --cap-add NET_RAW \\
            --stop-signal INT {options} busybox {PING}""")


def run_container(engine, options="", settings=""):
    create(engine, options)
    hosts.run_service(f"container = web engine={engine}", settings)


def dies_with_the_lease(engine, helpers, options=""):
    """Both the container's first process and a later one send pings."""
    run_container(engine, f"--restart always {options}")
    refused("n2", f"{engine} start web")
    hosts["n1"].run(f"{engine} exec -d web {PING}", 600)
    hosts.end_supervisor("n1", "KILL")
    hosts["n1"].run(f"pkill -STOP '^({helpers})'")
    wire.hear("n1")
    hosts.switch.isolate("n1")
    has_moved()

    hosts["n1"].run(f"pkill -CONT '^({helpers})'")
    state = f"{engine} container inspect -f '{{{{.State.Status}}}}' web"
    wait_for("the restart policy to give up", limit=PATIENCE,
             probe=lambda: hosts["n1"].run(state, 600) in ("exited", "stopped"))
    refused("n1", f"{engine} start web")
    has_moved()


def long_a_podman_container_dies_with_the_lease():
    """With no PID namespace, the later process does not die just because the first one has."""
    dies_with_the_lease("podman", "conmon", "--pid host")


def long_a_docker_container_dies_with_the_lease():
    dies_with_the_lease("docker", "dockerd|containerd")
    hosts["n1"].end(hosts["n1"].run("pgrep -x dockerd"))
    hosts["n1"].run(": >/run/spawned")
    hosts.start_daemon("n1", "dockerd")
    assert REFUSAL in hosts["n1"].run("cat /run/spawned")
    has_moved()


def long_a_container_moves_in_order_and_after_its_exit():
    for engine in ("podman", "docker"):
        run_container(engine, "--restart always")
        hosts["n1"].run("klease handover web --to n2", 600)
        has_moved()
        assert "packets transmitted" in hosts["n1"].run(f"{engine} logs web", 600)
        hosts.wait("n1", "waiting")
        hosts.wait("n2", "running")
        hosts["n2"].run("pkill -KILL -x busybox")
        wire.hear("n1")
        has_failed("n2", "the container has exited")
        assert wire.speakers() == ["n1", "n2", "n1"]
        hosts.end_service()


def long_a_stopped_dockerd_is_no_failure_and_holds_up_no_move():
    run_container("docker", "--health-cmd true --health-interval 1h", "stop-timeout = 4s")
    token = hosts.state("n1")["token"]
    hosts["n1"].run("pkill -STOP -x dockerd")
    time.sleep(20)
    is_undisturbed(token)
    hosts["n1"].run("klease handover web --to n2", 600)
    has_moved()


def long_an_unhealthy_container_has_failed():
    """The image has no shell, so the health check is busybox itself, mounted as one."""
    run_container("docker", "-v /bin/busybox:/bin/sh:ro -v /etc/klease:/host:ro --health-interval "
                  "2s --health-retries 1 --health-cmd '[ ! -e /host/sick ]'")
    wait_for("a pass", lambda: '"healthy"' in hosts["n1"].run("docker inspect web"), PATIENCE)
    hosts["n1"].run("touch /etc/klease/sick")
    has_moved()
    has_failed("n1", "docker reports the container as unhealthy")


def long_a_container_with_another_runtime_is_stopped_and_refused():
    for engine in ("podman", "docker"):
        create(engine, bound=False)
        hosts["n1"].run(f"{engine} start web", 600)
        wire.hear("n1")
        hosts.describe(f"container = web engine={engine}")
        hosts.serve("n1")
        hosts.wait("n1", "unfit", "klease cannot bind a container with the runtime")
        assert not hosts["n1"].run(f"{engine} ps -q", 600)
        hosts.end_service()


def long_control_an_unbound_container_overlaps():
    create("docker", bound=False)
    hosts.run_service("command = docker start web && exec sleep 900", "on-loss = none")
    hosts.switch.isolate("n1")
    wire.hear("n2", 25)
    hosts.on_both("docker kill web")
    assert len(wire.speakers()) > 2


def long_a_vm_survives_a_power_cut():
    run_vm()
    hosts["n1"].power_off()
    del hosts.supervisors["n1"]
    vm_has_moved()


def long_a_container_survives_a_power_cut():
    run_container("podman")
    hosts["n1"].power_off()
    del hosts.supervisors["n1"]
    has_moved()


with hosts:
    hosts.start()
    ktap.main(globals(), each_test)
