# SPDX-License-Identifier: GPL-2.0
"""Reservations on dm-multipath, over two iSCSI portals of the kernel's target."""

import contextlib
import re
import time

import ktap
from portals import (PORTALS, TRACE, A, B, cluster, connect, disk, keys, ledger, path, serve,
                     set_medium, set_transition)
from storage import TTL, WRITERS
from vm.guest import wait_for


def table(name, *portals):
    """One group, whose paths take turns. I/O waits while there is none."""
    return (f"--table '0 {ledger.size // 512} multipath 1 queue_if_no_path 0 1 1 round-robin 0 "
            f"{len(portals)} 1 {' '.join(f'{disk(name, portal)} 1' for portal in portals)}'")


def use(name, *portals):
    cluster[name].run(f"dmsetup reload mp {table(name, *portals)} && dmsetup resume --noflush mp")


def set_path(name, portal, up):
    """The initiator finds out by itself. The messages are those that multipathd would send."""
    guest, state = cluster[name], f"cat {path(name, portal)}/device/state"
    guest.run(f"ip route {'flush' if up else 'replace blackhole'} {portal}/32")
    wanted = "running" if up else "transport-offline"
    wait_for(f"the path to be {wanted}", lambda: guest.run(state) == wanted, 120)
    guest.run(f"dmsetup message mp 0 {'reinstate' if up else 'fail'}_path {disk(name, portal)}")


@contextlib.contextmanager
def fresh():
    with cluster.fresh():
        for name in WRITERS:
            use(name, A, B)
            for portal in cluster[name].run("ip route show type blackhole").split()[1::2]:
                set_path(name, portal, up=True)
        yield


def test_control_frozen_owner_without_reservations():
    cluster.write("n1", "--no-reserve")
    cluster.frozen_takeover("n1", "n2", "--no-reserve")
    assert ledger.violations()


def test_a_frozen_owner_is_refused_on_both_paths():
    token = cluster.write("n1")
    assert keys() == [token] * 2
    assert cluster.frozen_takeover("n1", "n2") == "conflict" and not ledger.violations()
    assert keys() == [ledger.records()[-1].token] * 2
    for portal in PORTALS:
        use("n1", portal)
        assert not cluster.takes_a_write("n1")


def test_the_former_owner_is_preempted_with_abort():
    cluster.write("n1")
    cluster.stop("n1")
    cluster["n2"].run(f"echo >{TRACE}/trace")
    cluster.write("n2")
    done = re.findall(r"raw=5f (0[45]) .*SAM_STAT_GOOD", cluster["n2"].run(f"cat {TRACE}/trace"))
    assert done == ["05"], done


def takeover_without(down):
    cluster.write("n1")
    set_path("n2", down, up=False)
    assert cluster.frozen_takeover("n1", "n2") == "conflict"

    # Writes that meet the unregistered path must not fail, and must arrive as they were.
    token = ledger.records()[-1].token
    set_path("n2", down, up=True)
    cluster["n2"].run("""set -e; head -c 8M /dev/urandom >/run/data; gate=/dev/mapper/klease-x
        for i in 0 1 2 3; do
            dd if=/run/data of=$gate bs=2M skip=$i seek=$((16 + i)) count=1 oflag=direct &
        done
        for job in $(jobs -p); do wait $job; done
        dd if=$gate bs=2M skip=16 count=4 iflag=direct | cmp - /run/data""")
    use("n2", down)
    cluster.wait_writes("n2", 25)
    assert keys() == [token] * 2 and ledger.records()[-1].token == token
    assert not ledger.violations()


def test_the_first_path_is_down_at_the_takeover_and_comes_back():
    takeover_without(A)


def test_the_second_path_is_down_at_the_takeover_and_comes_back():
    takeover_without(B)


def test_a_path_that_dies_unnoticed_only_delays_the_takeover():
    cluster.write("n1")
    cluster.stop("n1")
    cluster["n2"].run(f"ip route add blackhole {A}/32")
    cluster.write("n2")
    assert not cluster.takes_a_write("n1") and not ledger.violations()


def test_a_path_that_is_added_in_a_tenure():
    use("n1", A)
    token = cluster.write("n1")
    assert keys() == [token]
    use("n1", B)
    cluster.wait_writes("n1", 25)
    assert keys() == [token] * 2 and cluster.gates("n1")["x"]["open"]


def test_a_path_keeps_no_key_of_an_earlier_tenure():
    """With one, it would take the writes of n1 after n2 has preempted the later key."""
    use("n1", A)
    cluster.fence("n1")
    use("n1", B)
    cluster["n1"].run("dd if=/dev/zero of=/dev/mapper/x oflag=direct count=1")
    cluster.stop("n1")
    use("n1", A, B)
    set_path("n1", B, up=False)
    cluster.write("n1")
    set_path("n1", B, up=True)
    use("n1", B)
    cluster.wait_writes("n1")
    assert cluster.frozen_takeover("n1", "n2") == "conflict" and not ledger.violations()


def test_a_part_of_the_disk_is_not_reserved():
    """Device-mapper would pass the reservation on to all of it."""
    guest = cluster["n1"]
    guest.run(f"""klease acquire x {TTL}
        dmsetup create part --table '0 2048 linear {cluster.device} 0'
        dmsetup create above --table '0 2048 linear /dev/mapper/part 0'""")
    answers = []
    for name in ("above", "part"):
        answers.append(guest.attempt(f"klease fence disk x /dev/mapper/{name} --name x --reserve"))
        guest.run(f"klease fence remove x; dmsetup remove {name}")
    assert all(status and "whole disk" in said for status, said in answers), answers


def test_a_transition_is_waited_out():
    token = int(cluster["n1"].run(f"klease acquire x {TTL}"))
    set_transition(True)
    cluster.start("n1", f"klease fence disk x {cluster.device} --name x")
    time.sleep(3)
    set_transition(False)
    wait_for("the gate", lambda: cluster.gates("n1").get("x", {}).get("open"))
    assert keys() == [token] * 2


def test_a_transition_while_a_path_is_registered_leaves_the_gate_open():
    """A write that hangs keeps the registration back until the transition has begun."""
    guest = cluster["n1"]
    use("n1", A)
    token = cluster.fence("n1")
    use("n1", A, B)
    guest.run(f"sg_turs {disk('n1', B)}; dmesg -c")
    set_medium(hung=True)
    for block in (1000, 2000):
        guest.spawn(f"dd if=/dev/zero of=/dev/mapper/x oflag=direct seek={block} count=1; "
                    "echo $? >>/run/written")
    wait_for("a conflict", lambda: "conflict" in guest.run("dmesg"))
    set_transition(True)
    set_medium(hung=False)
    time.sleep(3)
    set_transition(False)
    results = wait_for("both writes", lambda: len(
        lines := guest.run("cat /run/written").split()) == 2 and lines)
    assert results == ["0", "0"] and cluster.gates("n1")["x"]["open"] and keys() == [token] * 2


def test_no_gate_opens_before_the_abort_has_finished():
    """The target shows the new key at once. The path that carries the command then times out."""
    def opens_within(seconds):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            if cluster.gates("n2").get("x", {}).get("open"):
                return True
            time.sleep(0.5)
        return False

    fence = f"klease acquire x {TTL}; exec klease fence disk x {cluster.device} --name x"
    cluster.write("n1")
    set_medium(hung=True)
    try:
        cluster["n2"].run("klease revoke x")
        cluster.start("n2", fence)
        assert not opens_within(20)
        # Nor in its next tenure, when it finds a key of its own.
        cluster.stop("n2")
        cluster.start("n2", fence)
        assert not opens_within(10)
    finally:
        set_medium(hung=False)
    cluster.stop("n2")
    for portal in PORTALS:
        set_path("n2", portal, up=True)
    cluster.write("n2")


def test_a_disk_with_no_path_is_not_taken_for_one_without_reservations():
    for portal in PORTALS:
        set_path("n1", portal, up=False)
    status, said = cluster["n1"].attempt(
        f"klease fence disk x {cluster.device} --name x --reserve")
    assert status and "cannot be reserved" not in said, said
    assert "Device does not answer" in cluster["n1"].run("dmesg")


with cluster:
    cluster.boot(*cluster.names)
    serve()
    for writer in WRITERS:
        connect(writer)
        cluster[writer].run(f"dmsetup create mp {table(writer, A, B)}")
    cluster.up(*cluster.names)
    ktap.main(globals(), fresh)
