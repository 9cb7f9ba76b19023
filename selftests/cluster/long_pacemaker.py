# SPDX-License-Identifier: GPL-2.0
"""
The recipes for Pacemaker. A resource writes to a shared disk that has no gate, so only
fencing keeps two of it apart, and the disk shows whether it has.
"""

import time

import ktap
from vm.guarded import HANG
from vm.pacemaker import Pacemakers
from vm.servers import SERVERS, blocks, other

cluster = Pacemakers()
BARE, GATED = cluster.ledgers.values()
CUT_COROSYNC = ("nft 'add table ip cut; add chain ip cut in { type filter hook input priority 0; };"
                " add rule ip cut in udp dport 5405 drop'")


def writer(ledger, after=0):
    """The last record, once one of a later start has come."""
    def newest():
        time.sleep(1)
        records = ledger.records()
        return records[-1] if records and records[-1].token > after else None
    return cluster.wait("the resource to write", newest)


def moves(fault, reset=True):
    cluster.settle()
    old, start = writer(BARE), time.monotonic()
    fault(old.guest)
    new = writer(BARE, old.token)
    print(f"#: it wrote again after {time.monotonic() - start:.0f} s")
    assert new.guest == other(old.guest) and not cluster[old.guest].alive
    assert not BARE.violations(), BARE.violations()
    return cluster[old.guest].await_reset() if reset else None


def test_a_watchdog_that_systemd_has_is_refused():
    cluster.start()
    n1 = cluster["n1"]
    n1.run("echo RuntimeWatchdogSec=120 >>/etc/systemd/system.conf; systemctl daemon-reexec", 300)
    status, text = n1.attempt("klease guard", 300)
    assert status == 69 and "in use by systemd; set RuntimeWatchdogSec=0" in text, text
    n1.run("echo RuntimeWatchdogSec=0 >>/etc/systemd/system.conf; systemctl daemon-reexec", 300)


def test_the_recipe_for_fencing():
    on_each, on_one = blocks("recipes.md", "Fencing for Pacemaker")
    cluster.on_both(on_each)
    cluster.on_both("systemctl enable --now dlm")
    cluster.settle()
    cluster["n1"].run("crm_attribute --type rsc_defaults -n resource-stickiness -v 100; "
                      "crm_attribute --type op_defaults -n timeout -v 120s", 300)
    cluster["n1"].run(on_one, 300)
    cluster.add_scribe("bare", "/dev/vdb")
    writer(BARE)


def test_the_recipe_for_gates():
    cluster["n1"].run(blocks("recipes.md", "Gates under Pacemaker")[0], 300)
    cluster.add_scribe("gated", "/dev/mapper/klease-db", "db")
    first = writer(GATED)
    heir = other(first.guest)
    cluster[heir].run(f"crm_resource --move -r db --node {heir}", 300)
    second = writer(GATED, first.token)
    assert second.guest == heir and not cluster.gates(first.guest)
    cluster[first.guest].run("echo >/dev/udp/198.51.100.100/9; sleep 1; "
                             "ip neigh show 198.51.100.100 | grep lladdr")

    cluster[first.guest].run("klease revoke db", 300)
    writer(GATED, second.token)
    cluster.settle()
    heir = writer(GATED, second.token).guest
    print("#:", cluster[heir].run("crm_mon -1 | sed -n '/^Failed/,$p'", 300).replace("\n", "\n#: "))
    assert [gate["open"] for gate in cluster.gates(heir).values()] == [True, True]
    assert not cluster.gates(other(heir))
    assert not GATED.violations(), GATED.violations()
    cluster["n1"].run("crm_resource --meta -r db -p target-role -v Stopped", 300)
    cluster.settle()
    assert not cluster.gates(heir) and cluster[heir].attempt("klease check db")[0] == 1


def test_a_power_cut_and_the_recovery_of_dlm():
    cluster.on_both("dlm_tool join space")
    survivor = cluster[other(writer(BARE).guest)]
    moves(lambda name: cluster[name].power_off(), reset=False)
    cluster.wait("DLM", lambda: (text := survivor.run("dlm_tool ls")) and "failed 1" in text
                 and "wait" not in text and "kern_stop" not in text)
    assert "result 0" in survivor.run("dlm_tool dump | grep 'fence result'")
    survivor.run("dlm_tool leave space")


def test_a_partition():
    assert moves(cluster.switch.isolate)


def test_a_hung_kernel():
    assert moves(lambda name: cluster[name].begin(HANG)).by_watchdog


def test_a_failed_stop():
    assert moves(lambda name: cluster[name].begin("touch /run/stop-fails; "
                                                  f"crm_standby -N {name} -l reboot -v on"))


def test_the_two_fence_each_other_and_one_survives():
    cluster.settle()
    cluster.on_both(CUT_COROSYNC)
    cluster.wait("a reset", lambda: not all(cluster[name].alive for name in SERVERS))
    survivor, = (name for name in SERVERS if cluster[name].alive)
    cluster.wait("the resource", lambda: writer(BARE).guest == survivor)
    cluster[survivor].run("sleep 15; nft delete table ip cut; crm_resource --wait", 400)
    assert not BARE.violations(), BARE.violations()


def test_pacemaker_does_not_run_without_its_guard():
    cluster.settle()
    old = writer(BARE)
    guest = cluster[old.guest]
    guest.run("systemctl stop klease-guard", 600)
    assert guest.attempt("systemctl is-active pacemaker dlm klease-guard")[1].split() == \
        ["inactive"] * 3
    assert writer(BARE, old.token).guest == other(old.guest) and not BARE.violations()
    assert guest.run("cat /sys/class/watchdog/watchdog0/state") == "inactive"

    guest.run("systemctl disable klease-guard", 300)
    assert guest.attempt("systemctl start pacemaker", 300)[0]
    cluster.wait("the cause", lambda: "must not run without the guard" in guest.run(
        "klease guard --enter pacemaker; true"))
    assert guest.attempt("pgrep pacemakerd")[0] == 1


with cluster:
    ktap.main(globals())
