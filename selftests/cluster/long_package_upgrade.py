# SPDX-License-Identifier: GPL-2.0
"""
The rolling upgrade of operating.md, from the packages of 0.3.0, under a running service. The
cluster is set up by the manual of 0.3.0, and the service writes to a disk that all guests share.
"""

import itertools
import re

import ktap
from releases import source_of
from vm.guest import wait_for
from vm.image import BUILD, TOP, output
from vm.ledger import Ledger
from vm.machines import Machines, steps
from vm.neighbour import Neighbour

ADDRESS = "192.0.2.100"
FORMER = source_of("0.3.0", "packages")
SET_UP = steps(FORMER / "Documentation/getting-started.md")
# The lines that are left out are for leases that no service holds.
INSTALL, RESTART = re.sub(r".*# for each.*\n", "", steps(TOP / "Documentation/operating.md")[
    "Rolling restarts and upgrades"]).split("\n", 1)
SERVICE = f"""[service]
ttl = 5s
[steps]
disk = /dev/vdb reserve=no
ip = {ADDRESS}
unit = demo
command = exec /run/klease/bin/scribe $KLEASE_DISK $KLEASE_TOKEN"""
# An emulated guest would compile for most of an hour, so DKMS gets the modules that the host built.
PREBUILT = ("MAKE[0]='cp /run/klease/modules/klease.ko kmod && "
            "cp /run/klease/modules/*-klease.ko /run/klease/modules/klease-nf.ko kmod/fence; true'")

disk = Ledger()
machines = Machines([disk.path])
neighbour = Neighbour(machines, ADDRESS)
NAMES, entries = machines.names, []


def tenure():
    """The node and the token of the last record."""
    return next(((last.guest, last.token) for last in disk.records()[-1:]), ("", 0))


def serves(*names):
    length, since = disk.length(), len(neighbour.claims[ADDRESS])
    wait_for(f"writes from {names}", lambda: disk.length() > length + 20 and tenure()[0] in names,
             limit=200)
    wait_for("the address", lambda: tenure()[0] in dict(neighbour.claims[ADDRESS][since:]).values())
    machines[tenure()[0]].run("systemctl is-active demo")


def waits(name):
    wait_for(f"{name} to wait", lambda: re.search(
        r'"state": ?"waiting"', machines[name].attempt("klease services --json")[1]), 200)
    machines.wait_ready(*NAMES)


def move_to(name):
    if tenure()[0] != name:
        waits(name)
        machines[name].run(f"klease handover demo --to {name} -w 100s", 200)
    serves(name)


def cut_off_the_holder():
    old = tenure()[0]
    machines.switch.isolate(old)
    serves(*set(NAMES) - {old})
    machines.switch.heal()
    waits(old)


def append(name):
    entries.append(f"entry{len(entries)}")
    command = f"klease-log append --id {len(entries)} {entries[-1]}"
    wait_for("the log", lambda: not machines[name].attempt(command)[0], 200)


def install(name):
    machines[name].run(f"""set -e; echo "{PREBUILT}" >/etc/dkms/klease.conf
        cd /root/packages/new; {INSTALL}
        klease config""", limit=1800)


def restart(name):
    machines[name].run(f"set -e\n{RESTART}", limit=600)
    machines.wait_ready(*NAMES)
    for module in ("klease", "dm-klease", "klease-nf"):
        machines[name].run(f"cmp $(modinfo -n {module}) /run/klease/modules/{module}.ko")
    append(name)


def test_a_service_runs_on_0_3_0():
    old, new = machines.dir / "packages", machines.dir / "packages/new"
    output(FORMER / "scripts/build-deb", "0.3.0", old)
    output(TOP / "scripts/build-deb", output(BUILD / "bin/klease", "--version").split()[1], new)
    for unused in (*new.glob("*-dbgsym_*"), *new.glob("klease-witness_*")):
        unused.unlink()
    # The guests have no network from which to fetch a new dependency.
    machines.install(old, SET_UP["Install"] + "apt-get install ./klease-log_*.deb libexpat1")
    machines["n1"].run(f"set -e\n{SET_UP['Configure']}")
    machines.copy_configuration()
    for name in NAMES:
        machines[name].run(f"""set -e; {SET_UP["Start"]}
            systemctl enable --now klease-log; mkdir /etc/klease/services
            echo '{SERVICE}' >/etc/klease/services/demo.conf
            printf '[Service]\\nExecStart=sleep infinity\\n' >/etc/systemd/system/demo.service
            systemctl enable --now klease@demo""", limit=300)
        assert machines[name].run("klease --version") == "klease 0.3.0"
    serves(*NAMES)
    append("n1")


def test_the_holder_is_upgraded():
    move_to("n1")
    before = tenure()
    install("n1")
    serves("n1")
    assert tenure() == before
    restart("n1")
    serves("n2", "n3")


def test_the_service_moves_between_the_releases():
    cut_off_the_holder()
    for name in ("n2", "n1", "n3", "n1"):
        move_to(name)
    cut_off_the_holder()


def test_standby_outlasts_the_upgrade():
    move_to("n2")
    machines["n2"].run("klease standby on", limit=200)
    serves("n1", "n3")
    before = tenure()
    install("n2")
    restart("n2")
    wait_for("standby", lambda: '"standby"' in machines["n2"].attempt("klease services --json")[1])
    machines["n2"].run("klease standby off")
    waits("n2")
    assert tenure() == before


def test_an_upgraded_node_takes_over_from_the_last_old_one():
    move_to("n3")
    cut_off_the_holder()
    before = tenure()
    install("n3")
    restart("n3")
    waits("n3")
    assert tenure() == before


def test_nothing_was_lost_and_the_new_commands_work():
    move_to("n3")
    wait_for("the history", lambda: "n3" in machines["n1"].attempt("klease history demo")[1], 200)
    machines["n1"].run("klease stop demo", limit=200)
    assert machines["n3"].attempt("systemctl is-active demo")[0]
    for name in NAMES:
        assert re.findall(r"entry\d+", machines[name].run("klease-log read")) == entries
        assert not machines[name].splats()
    assert not disk.violations()
    writers = [name for name, _ in itertools.groupby(record.guest for record in disk.records())]
    assert [name for name, _ in neighbour.turns(ADDRESS)] == writers


with machines, neighbour:
    ktap.main(globals())
