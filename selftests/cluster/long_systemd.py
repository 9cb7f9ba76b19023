# SPDX-License-Identifier: GPL-2.0
"""
The packages on a new Debian that boots systemd. The commands are those of getting-started.md, word
for word. They install on the host, into the root from which the guests' disks are made.
"""

from concurrent.futures import ThreadPoolExecutor

import ktap
from vm.guest import wait_for
from vm.image import BUILD, TOP, output
from vm.machines import Machines, steps

STEPS = steps(TOP / "Documentation/getting-started.md")
machines = Machines()
NAMES = machines.names


def follow(name, step):
    return machines[name].run(f"set -e; cd /root/packages\n{STEPS[step]}", limit=1800)


def shut_down(name, how):
    machines[name].begin(f"systemctl {how}")
    wait_for(f"{name} to go down", lambda: not machines[name].alive, limit=300)


def running():
    return [name for name in NAMES if machines[name].alive
            and not machines[name].attempt("systemctl is-active demo")[0]]


def runs_only_on(*names):
    found = wait_for(f"the service on {names}", lambda: set(running()) & set(names), limit=200)
    assert set(running()) == found and len(found) == 1
    return found.pop()


def main_process(name):
    return machines[name].run("systemctl show -P MainPID demo")


def test_install():
    output("make", "-s", "-C", TOP, "deb")
    machines.install(BUILD / "deb", STEPS["Install"] + "apt-get install ./klease-witness_*.deb")
    assert "installed" in machines["n1"].run("dkms status", limit=600)


def test_configure_and_start():
    follow("n1", "Configure")
    machines.copy_configuration()
    for name in NAMES:
        assert "in cluster demo" in follow(name, "Start")
    machines.wait_ready(*NAMES)
    assert follow("n1", "Hold a lease").endswith("mine")


def test_the_group_may_hold_leases():
    user = "setpriv --reuid=nobody --regid=nogroup"
    assert machines["n1"].attempt(f"{user} --clear-groups klease run x true")[0] == 77
    machines["n1"].run(f"{user} --groups=klease klease run x true")


def test_one_machine_runs_the_service():
    follow("n1", "Fail a service over")
    runs_only_on("n1")
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda name: follow(name, "Fail a service over"), NAMES[1:]))
    # Until then, a supervisor may take the start for a leftover, and cancel the job.
    for name in NAMES[1:]:
        wait_for("a waiter", lambda: f"{name} ready" in machines["n1"].run("klease services"))
    machines["n3"].run("systemctl start demo")
    assert machines["n3"].run("systemctl show -P ExecMainPID demo") == "0"
    runs_only_on("n1")


def test_handover():
    follow("n1", "Move it")
    runs_only_on("n2")


def test_the_kernel_stops_it_without_its_supervisor():
    service = main_process("n2")
    supervisor = machines["n2"].run("systemctl show -P MainPID klease@demo")
    machines["n2"].run(f"kill -STOP {supervisor}")
    machines.switch.isolate("n2")
    wait_for("a new owner", lambda: any(
        not machines[name].attempt("klease check demo")[0] for name in ("n1", "n3")))
    assert not machines["n2"].run(f"cat /proc/{service}/cmdline 2>/dev/null; true")
    machines["n2"].run(f"kill -CONT {supervisor}")
    machines.switch.heal()
    runs_only_on("n1", "n3")


def test_a_service_that_fails_moves():
    machines.wait_ready(*NAMES)
    old = runs_only_on(*NAMES)
    machines[old].run(f"kill -9 {main_process(old)}")
    runs_only_on(*set(NAMES) - {old})


def test_reboot_releases_and_comes_back():
    old = runs_only_on(*NAMES)
    other = next(name for name in NAMES if name != old)
    machines[old].run("klease acquire kept --ttl 5s")
    machines[other].run("echo 1 >/sys/kernel/debug/tracing/events/klease/klease_receive/enable")
    shut_down(old, "reboot")
    for lease in ("kept", "demo"):
        machines[other].run(f"grep 'name={lease} peer={old} type=release' "
                            "/sys/kernel/debug/tracing/trace")
    runs_only_on(*set(NAMES) - {old})
    machines.boot(old)
    machines.wait_ready(*NAMES)
    wait_for("it to wait again", lambda: f"{old} ready" in machines[other].run("klease services"))


def test_log_and_witness_units():
    wait_for("the log", lambda: machines["n1"].attempt("klease-log append --id 1 x") == (0, "1\n"))
    machines["n3"].run("set -e; systemctl stop klease; systemctl disable klease@demo; "
                       "chown klease-witness /etc/klease/key; chmod 644 /etc/klease/klease.conf; "
                       "systemctl start klease-witness")
    wait_for("its vote", lambda: machines.status("n1")["voters_up"] == 3)
    machines["n3"].run("systemctl reload klease-witness && systemctl is-active klease-witness")
    wait_for("its log", lambda: machines["n3"].attempt("klease-log read --raw") == (0, "x"))


def test_uninstall():
    follow("n1", "Uninstall")
    machines["n1"].run("set -e; rmmod dm-klease klease-nf klease; test -z \"$(dkms status)\"; "
                       "test ! -e /usr/bin/klease")
    assert machines["n1"].attempt("modprobe klease")[0]
    runs_only_on("n2")
    assert not any(machines[name].splats() for name in NAMES)


with machines:
    ktap.main(globals())
