# SPDX-License-Identifier: GPL-2.0
"""Reservations on dm-multipath, over two iSCSI portals of the kernel's target."""

import contextlib
import os
import re
from pathlib import Path

import ktap
from storage import KEY_TAG, TTL, WRITERS, Storage
from vm.guest import wait_for
from vm.image import TOP, Image, output

IQN = "iqn.2026-01.test.klease"
A, B = PORTALS = ("192.0.2.103", "192.0.2.203")
PROGRAMS = output(TOP / "scripts/get-programs", "storage") + "/sbin"
TRACE = "/sys/kernel/debug/tracing"
cluster = Storage(Image(os.environ.get("KLEASE_KERNEL", "6.12"),
                        Path(os.environ.get("KLEASE_SOURCE", TOP))), "/dev/mapper/mp")
ledger = cluster.ledger


def serve():
    cluster["n3"].run(f"""set -e; modprobe -a target_core_iblock iscsi_target_mod crc32c
        mount -t configfs none /sys/kernel/config; cd /sys/kernel/config/target
        store=$PWD/core/iblock_0/lun; mkdir -p $store /var/target/pr
        echo udev_path=/dev/vda >$store/control; echo 1 >$store/enable
        group=0
        for portal in {A} {B}; do
            ip address add $portal/24 dev eth0
            at=iscsi/{IQN}:disk/tpgt_$((++group))
            mkdir -p $at/lun/lun_0 $at/np/$portal:3260; ln -s $store $at/lun/lun_0/link
            echo 0 | tee $at/attrib/{{authentication,demo_mode_write_protect}}
            echo 1 | tee $at/attrib/{{generate_node_acls,cache_dynamic_acls}} $at/enable
        done""", 300)


def session(portal):
    return f"{PROGRAMS}/iscsiadm -m node -T {IQN}:disk -p {portal}"


def path(name, portal):
    """Its directory in sysfs, or nothing."""
    return cluster[name].attempt(
        f"""at=$(grep -lx {portal} /sys/class/iscsi_connection/*/persistent_address) &&
        ls -d $(dirname $at)/device/../target*/*/block/sd? 2>/dev/null""")[1].strip()


def disk(name, portal):
    return f"/dev/{Path(path(name, portal)).name}"


def log_in(name, portal):
    cluster[name].run(f"{session(portal)} --login")
    wait_for("the path", lambda: path(name, portal))


def table(name, *portals):
    """One group, whose paths take turns. I/O waits while there is none."""
    return (f"--table '0 {ledger.size // 512} multipath 1 queue_if_no_path 0 1 1 round-robin 0 "
            f"{len(portals)} 1 {' '.join(f'{disk(name, portal)} 1' for portal in portals)}'")


def use(name, *portals):
    cluster[name].run(f"dmsetup reload mp {table(name, *portals)} && dmsetup resume --noflush mp")


def connect(name):
    guest = cluster[name]
    guest.run(f"""set -e; modprobe -a iscsi_tcp sd_mod crc32c dm-round-robin
        mkdir -p /etc/iscsi /run/lock/iscsi; cd /etc/iscsi
        echo InitiatorName={IQN}:{name} >initiatorname.iscsi
        printf '%s\\n' 'node.session.timeo.replacement_timeout = 2' \\
            node.conn[0].timeo.{{'noop_out_interval = 1','noop_out_timeout = 4'}} >iscsid.conf
        echo 'opcode == 0x5f' >{TRACE}/events/scsi/scsi_dispatch_cmd_done/filter
        echo 1 >{TRACE}/events/scsi/scsi_dispatch_cmd_done/enable""", 300)
    guest.spawn(f"exec {PROGRAMS}/iscsid -f")
    for portal in PORTALS:
        wait_for("iscsid", lambda: not guest.attempt(f"{session(portal)} -o new")[0])
        log_in(name, portal)
    guest.run(f"dmsetup create mp {table(name, A, B)}")


def set_path(name, portal, up):
    """The initiator finds out by itself. The messages are those that multipathd would send."""
    guest, state = cluster[name], f"cat {path(name, portal)}/device/state"
    guest.run(f"ip route {'flush' if up else 'replace blackhole'} {portal}/32")
    wanted = "running" if up else "transport-offline"
    wait_for(f"the path to be {wanted}", lambda: guest.run(state) == wanted, 120)
    guest.run(f"dmsetup message mp 0 {'reinstate' if up else 'fail'}_path {disk(name, portal)}")


def keys():
    """One for each path that is registered."""
    listed = cluster["n2"].run(f"sg_turs {disk('n2', A)}; sg_persist -k {disk('n2', A)}")
    return [int(key, 16) - KEY_TAG for key in re.findall(r"(?m)^ +0x(\w+)$", listed)]


@contextlib.contextmanager
def fresh():
    with cluster.fresh():
        for name in WRITERS:
            use(name, A, B)
            for portal in cluster[name].run("ip route show type blackhole").split()[1::2]:
                set_path(name, portal, up=True)
        yield


def test_control_frozen_owner_without_reservations():
    cluster.write("n1", "")
    cluster.frozen_takeover("n1", "n2", "")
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


def test_a_disk_with_no_path_is_not_taken_for_one_without_reservations():
    for portal in PORTALS:
        set_path("n1", portal, up=False)
    status, said = cluster["n1"].attempt(
        f"klease fence disk x {cluster.device} --name x --reserve")
    assert status and "--reserve needs" not in said, said
    assert "Device does not answer" in cluster["n1"].run("dmesg")


with cluster:
    cluster.boot(*cluster.names)
    serve()
    for writer in WRITERS:
        connect(writer)
    cluster.up(*cluster.names)
    ktap.main(globals(), fresh)
