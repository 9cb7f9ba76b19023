# SPDX-License-Identifier: GPL-2.0
"""
The guard and fence_klease, on two servers and a witness. QEMU tells when a machine was
reset, and by what. CI runs the first few; `make test-all`, or KLEASE_ONLY, the others too.
"""

import errno
import json
import shlex
import time
from xml.etree import ElementTree

import ktap
from vm.guarded import GUARD, HANG, SERVERS, TTL, WITNESS, Guarded
from vm.guest import wait_for
from vm.image import TOP
from vm.observer import Observer

cluster = Guarded()
OUTLAST = f"sleep {TTL}"


def refused(name, command, status, text):
    result = cluster[name].attempt(command)
    assert result[0] == status and text in result[1], result


def reset_before_the_grant(fault, lease="node:n1"):
    """n2 waits for a lease of n1. Returns the reset."""
    observer = Observer()
    observer.attach(cluster["n2"])
    observer.tell("n2", f"want {lease} 2000")
    fault()
    granted = observer.wait_tenure().begun_by
    alive = cluster["n1"].alive
    observer.tell("n2", "release")
    observer.detach(cluster["n2"])
    assert not alive, "the lease was granted, and the machine still runs"
    reset = cluster["n1"].await_reset()
    print(f"#: {'watchdog' if reset.by_watchdog else 'kernel'}: "
          f"{granted - reset.at:.2f} s before the grant")
    assert reset.at < granted
    return reset


def fence(name, action, target):
    return cluster[name].attempt(f"printf 'action={action}\\nplug={target}\\n' | fence_klease")


def test_what_the_guard_refuses():
    cluster.revive()
    refused("n1", GUARD, 69, "there is no watchdog")
    cluster["n1"].run("modprobe softdog")
    for device in ("", "--device /dev/watchdog0"):
        refused("n1", f"timeout 20 klease guard --timeout 2s {device}", 69, "--device softdog")
    cluster["n1"].run("rmmod softdog; modprobe i6300esb")
    refused("n1", "timeout 20 klease guard", 78, "5s needs a TTL of at least 7320ms; raise max-ttl")
    for capability, words in (("sys_nice", "real-time priority"), ("ipc_lock", "lock its memory")):
        refused("n1", f"ulimit -l 0; timeout 20 setpriv --bounding-set=-{capability} {GUARD}", 77,
                words)
    refused("n1", f"{GUARD} --device /dev/null", 64, "not a watchdog")
    refused("n1", "klease guard --timeout 2s --ttl 3s", 78, "at least 3360ms; raise --ttl")
    refused("n1", "klease run x --on-loss watchdog true", 69, "start klease-guard")
    assert cluster["n1"].run("cat /sys/class/watchdog/watchdog0/state") == "inactive"
    holder = cluster["n1"].spawn("exec sleep 600 >/dev/watchdog")
    refused("n1", GUARD, 69, f"in use by sleep (process {holder})")
    cluster["n1"].run(f"kill {holder}; until printf V >/dev/watchdog; do sleep 0.1; done")


ARM = """import ctypes, os, sys
lib = ctypes.CDLL("/run/klease/lib/libklease.so")
lib.klease_open.restype = ctypes.c_void_p
print(lib.klease_arm(ctypes.c_void_p(lib.klease_open()), os.open("/dev/impostor", os.O_WRONLY),
                     ctypes.c_uint64(2 * 10**9)))"""


def test_only_a_watchdog_can_be_armed():
    cluster.revive()
    result = cluster["n1"].run(f"load-module impostor; python3 -Sc {shlex.quote(ARM)}")
    assert int(result) == -errno.EIO


def test_a_node_whose_guard_never_ran_is_not_fenced():
    """Not even if a user there pretends to be a guard."""
    cluster.revive()
    refused("n2", "fence_klease -o monitor", 1, "no guard")
    cluster.guard("n2")
    refused("n1", "chmod 666 /dev/klease; setpriv --reuid=nobody klease acquire node:n1 "
            "--value guard", 77, "reserved")
    for action in ("reboot", "off", "status"):
        refused("n2", f"fence_klease -o {action} -n n1", 1, "never seen its guard")
    refused("n2", "fence_klease -n n9", 1, "no node 'n9'")
    assert cluster["n2"].run("fence_klease -o monitor; fence_klease -o list | sort") == "n1\nn2\nn3"
    actions = ElementTree.fromstring(cluster["n2"].run("fence_klease -o metadata")).iter("action")
    assert {"on", "off", "reboot", "status", "list"} < {action.get("name") for action in actions}


def test_an_orderly_stop_disarms():
    cluster.guard_both()
    n1 = cluster["n1"]
    assert not n1.run(f"cmp /var/lib/klease/guards/n2 {TOP}/selftests/formats/v1/guard-record")
    assert fence("n2", "status", "N1") == (0, "Status: ON\n")
    refused("n1", GUARD, 1, "already running")
    refused("n1", "klease down --release", 1, "would reset this machine")
    refused("n1", "klease run x --on-loss watchdog --ttl 1s true", 64, "at least 4800ms")
    refused("n1", "klease run x --on-loss watchdog sh -c 'exit 3'", 3, "")

    n1.run(f"klease guard --enter manager && kill {cluster.guard('n1')}")
    wait_for("its answer", lambda: "no other lease needs" in cluster.log("n1"))
    n1.run("sleep 3; klease check node:n1 && klease guard --leave manager")
    cluster.stop_guard("n1")
    assert n1.run("cat /sys/class/watchdog/watchdog0/state") == "inactive"
    refused("n1", "klease guard --enter manager", 69, "must not run without the guard")
    assert fence("n2", "status", "n1") == (2, "Status: OFF\n")
    for action in ("reboot", "off", "on"):
        assert fence("n2", action, "n1") == (0, "") and n1.alive


def test_a_busy_corosync_does_not_starve_the_guard():
    """This loop has its policy and its priority, and outlasts the watchdog's timeout twice over."""
    cluster.guard_both()
    cluster["n1"].run("chrt --rr 99 bash -c 'while ((SECONDS < 6)); do :; done'")
    cluster["n1"].run("klease check node:n1")


def test_a_kernel_that_spins_with_interrupts_off():
    cluster.guard_both()
    assert reset_before_the_grant(lambda: cluster["n1"].begin(HANG)).by_watchdog
    assert fence("n2", "reboot", "n1") == (0, "")


def test_a_live_node_is_fenced():
    """It is back before the agent looks, so nothing shows that it was ever down."""
    cluster.guard_both()
    assert fence("n2", "reboot", "n1") == (0, "")
    assert not cluster["n1"].alive and cluster["n1"].await_reset().by_watchdog


AGENT = """#!/bin/sh
case $1 in
start) touch /run/resource ;;
stop) eval "$OCF_RESKEY_stop" && rm -f /run/resource ;;
monitor) [ -e /run/resource ] || exit 7 ;;
esac
"""


def serve_an_agent(policy, stop="true"):
    """Its resource is no process, so nothing but its stop or a reset ends that."""
    if policy == "watchdog":
        cluster.guard_both()
    cluster.revive()
    n1 = cluster["n1"]
    n1.run(f"""set -e; mkdir -p /run/resource.d/test /etc/klease/services
        echo {shlex.quote(AGENT)} >/run/resource.d/test/thing; chmod +x /run/resource.d/test/thing
        printf '%s\\n' [service] 'on-loss = {policy}' 'ttl = {TTL}s' [steps] \\
            'ocf = test:thing stop="{stop}"' >/etc/klease/services/thing.conf""")
    supervisor = n1.spawn("OCF_ROOT=/run exec klease serve thing")
    await_service("thing", "n1: running")
    return supervisor


def hand_over():
    wait_for("a waiter", lambda: "waiting here" in cluster["n2"].run("klease list"))
    cluster["n1"].begin("klease handover thing --to n2")


def test_an_agent_that_cannot_stop_takes_the_machine_down():
    serve_an_agent("reboot", stop="false")
    reset_before_the_grant(hand_over, "thing")


def test_an_agent_that_stops_in_time_does_not():
    supervisor = serve_an_agent("reboot")
    cluster.switch.isolate("n1")
    cluster["n2"].run("klease run thing true")
    cluster.switch.heal()
    cluster["n1"].run("test ! -e /run/resource")
    cluster["n1"].end(supervisor)


def test_an_agent_whose_supervisor_is_killed():
    supervisor = serve_an_agent("reboot")
    reset_before_the_grant(lambda: cluster["n1"].begin(f"kill -KILL {supervisor}"), "thing")


def long_an_agent_that_stops_too_late():
    for policy in ("reboot", "watchdog"):
        serve_an_agent(policy, stop="sleep 20")
        reset_before_the_grant(lambda: cluster.switch.isolate("n1"), "thing")


def long_an_agent_that_cannot_stop_under_the_watchdog():
    serve_an_agent("watchdog", stop="false")
    reset_before_the_grant(hand_over, "thing")


def long_a_partition_stops_the_feeding():
    cluster.guard_both()
    assert reset_before_the_grant(lambda: cluster.switch.isolate("n1")).by_watchdog


def long_a_guard_that_is_killed():
    cluster.guard_both()
    reset_before_the_grant(lambda: cluster["n1"].begin(f"kill -KILL {cluster.guard('n1')}"))


def long_a_guard_that_is_stopped():
    cluster.guard_both()
    pid = cluster.guard("n1")
    assert reset_before_the_grant(lambda: cluster["n1"].begin(f"kill -STOP {pid}")).by_watchdog


def long_a_suspend():
    cluster.guard_both()
    reset_before_the_grant(lambda: cluster["n1"].begin("echo freeze >/sys/power/state"))


def serve(*steps):
    cluster["n1"].run("mkdir -p /etc/klease/services")
    for name, step in steps:
        cluster["n1"].run(f"""printf '%s\\n' [service] 'on-loss = watchdog' 'stop-timeout = 2s' \\
            [steps] "{step}" >/etc/klease/services/{name}.conf""")
        cluster["n1"].spawn(f"exec klease serve {name}")


def await_service(name, text):
    wait_for(text, lambda: text in cluster["n1"].attempt(f"klease services {name}")[1])


def long_services_share_the_watchdog():
    cluster.revive()
    serve(("one", "command = exec sleep 600"), ("two", "command = exec sleep 700"))
    await_service("one", "no watchdog is armed")
    cluster.guard_both()
    cluster["n1"].run("until klease check one && klease check two; do sleep 0.2; done")
    # A failure with a good stop is no reason for a reset.
    cluster["n1"].run("until pkill -f '^sleep 600'; do sleep 0.2; done")
    await_service("one", "status 143")
    cluster["n1"].run("until pgrep -f '^sleep 600'; do sleep 0.2; done")
    assert reset_before_the_grant(lambda: cluster["n2"].run("klease revoke two"), "two").by_watchdog


def long_a_supervisor_that_is_killed():
    cluster.guard_both()
    serve(("one", "command = exec sleep 600"))
    cluster["n1"].run("until pgrep -f '^sleep 600'; do sleep 0.2; done")
    reset_before_the_grant(lambda: cluster["n1"].begin("pkill -KILL -f '^klease serve'"), "one")


def long_a_stop_that_fails():
    cluster.guard_both()
    serve(("one", "command = trap '' TERM; exec sleep 600"))
    cluster["n1"].run("until pgrep -f '^sleep 600'; do sleep 0.2; done")
    reset_before_the_grant(lambda: cluster["n1"].begin("pkill -of '^klease serve one'"), "one")


def long_off_keeps_a_node_out_until_on():
    cluster.guard_both()
    assert fence("n2", "off", "n1") == (0, "") and not cluster["n1"].alive
    cluster.revive()
    cluster.start_guard("n1")
    wait_for("it to wait", lambda: "--action on" in cluster.log("n1"))
    refused("n1", "sleep 3; klease guard --enter manager", 69, "still waiting")
    assert fence("n2", "status", "n1")[0] == 2
    assert fence("n1", "on", "n1") == (0, "")
    cluster.guard("n1")
    wait_for("the hint", lambda: not fence("n2", "status", "n1")[0])


def long_two_nodes_that_fence_each_other():
    cluster.guard_both()
    cluster.switch.isolate("n1", ["n2"])
    for name, target in zip(SERVERS, reversed(SERVERS)):
        cluster[name].spawn(f"fence_klease --delay 1 -n {target} && touch /run/fenced")
    wait_for("a reset", lambda: not all(cluster[name].alive for name in SERVERS))
    survivor, = (name for name in SERVERS if cluster[name].alive)
    cluster[survivor].run(f"until [ -e /run/fenced ]; do sleep 0.2; done; {OUTLAST}; "
                          f"rm /run/fenced; klease check node:{survivor}")


def long_the_loss_of_the_quorum_resets_every_guarded_node():
    cluster.guard_both()
    for name in cluster.names:
        cluster.switch.isolate(name)
    assert all(cluster[name].await_reset().by_watchdog for name in SERVERS)
    assert cluster[WITNESS].alive


def long_a_manager_has_the_ttl_of_its_guard():
    cluster.revive()
    cluster.guard("n1", command=f"klease guard --timeout 2s --ttl {TTL}s")
    cluster["n1"].run("klease guard --enter manager")
    leases = json.loads(cluster["n1"].run("klease list --json"))
    assert [lease["ttl_ns"] for lease in leases if "token" in lease] == [TTL * 10**9] * 2
    cluster["n1"].power_off()


def long_nowayout():
    cluster.revive()
    for _ in range(2):
        cluster.guard("n1", "i6300esb nowayout=1")
        assert cluster["n1"].run("cat /sys/class/watchdog/watchdog0/{nowayout,timeout}") == "1\n2"
        assert cluster["n1"].attempt("pgrep -r S klease-keeper")[0]
        cluster.stop_guard("n1")
        assert "cannot be stopped" in cluster.log("n1")
        cluster["n1"].run(f"{OUTLAST}; pgrep -r S klease-keeper && ! klease check node:n1")
    cluster["n1"].power_off()


def long_softdog_is_accepted_by_name_and_cannot_reset_a_hung_kernel():
    """Which also shows that these tests can fail."""
    cluster.revive()
    cluster.guard("n1", "softdog", f"{GUARD} --device softdog")
    try:
        reset_before_the_grant(lambda: cluster["n1"].begin(HANG))
    except AssertionError as error:
        assert "still runs" in str(error)
    else:
        raise AssertionError("a timer has run with interrupts off")
    cluster["n1"].power_off()


def long_the_hardware_is_preferred_to_softdog():
    cluster.revive()
    cluster["n1"].run("modprobe softdog")
    cluster.guard("n1", command="klease guard --timeout 4s")
    log = cluster.log("n1")
    assert f"/dev/watchdog1 (i6300ESB timer) has a timeout of 4s; the TTL is {TTL}s" in log, log
    time.sleep(TTL)
    assert not any(cluster[name].splats() for name in cluster.names)


with cluster:
    ktap.main(globals())
