# SPDX-License-Identifier: GPL-2.0
"""
The guard and fence_klease, on two servers and a witness. QEMU tells when a machine was
reset, and by what. CI runs the first few; `make test-all`, or KLEASE_ONLY, the others too.
"""

import json
import time
from xml.etree import ElementTree

import ktap
from vm.guarded import HANG, SERVERS, TTL, WITNESS, Guarded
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
    refused("n1", "klease guard", 69, "there is no watchdog")
    cluster["n1"].run("modprobe i6300esb")
    refused("n1", "klease guard --device /dev/null", 64, "not a watchdog")
    refused("n1", "klease guard --timeout 2s --ttl 3s", 78, "at least 3360ms; raise --ttl")
    refused("n1", "klease guard --timeout 5s", 78, "at least 7320ms; raise max-ttl")
    refused("n1", "klease run x --on-loss watchdog true", 69, "start klease-guard")
    assert cluster["n1"].run("cat /sys/class/watchdog/watchdog0/state") == "inactive"
    holder = cluster["n1"].spawn("exec sleep 600 >/dev/watchdog")
    refused("n1", "klease guard", 69, f"in use by sleep (process {holder})")
    cluster["n1"].run(f"kill {holder}; until printf V >/dev/watchdog; do sleep 0.1; done")


def test_a_node_whose_guard_never_ran_is_not_fenced():
    refused("n2", "fence_klease -o monitor", 1, "no guard")
    cluster.guard("n2")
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
    refused("n1", "klease guard", 1, "already running")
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


def await_service(text):
    wait_for(text, lambda: text in cluster["n1"].run("klease services"))


def long_services_share_the_watchdog():
    cluster.revive()
    serve(("one", "command = exec sleep 600"), ("two", "command = exec sleep 700"))
    await_service("no watchdog is armed")
    cluster.guard_both()
    cluster["n1"].run("until klease check one && klease check two; do sleep 0.2; done")
    # A failure with a good stop is no reason for a reset.
    cluster["n1"].run("until pkill -f '^sleep 600'; do sleep 0.2; done")
    await_service("status 143")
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


def long_softdog_is_accepted_and_cannot_reset_a_hung_kernel():
    """Which also shows that these tests can fail."""
    cluster.revive()
    cluster.guard("n1", "softdog")
    assert "warning: softdog" in cluster.log("n1")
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
    cluster.guard("n1", command="klease guard")
    log = cluster.log("n1")
    assert f"/dev/watchdog1 (i6300ESB timer) has a timeout of 4s; the TTL is {TTL}s" in log, log
    time.sleep(TTL)
    assert not any(cluster[name].splats() for name in cluster.names)


with cluster:
    ktap.main(ktap.with_long(globals()))
