# SPDX-License-Identifier: GPL-2.0
"""A disk of the kernel's target on n3, which n1 and n2 reach over two iSCSI portals."""

import os
import re
from pathlib import Path

from storage import KEY_TAG, Storage
from vm.guest import wait_for
from vm.image import TOP, Image, output

IQN = "iqn.2026-01.test.klease"
A, B = PORTALS = ("192.0.2.103", "192.0.2.203")
PROGRAMS = output(TOP / "scripts/get-programs", "storage") + "/usr/sbin"
STORE = "/sys/kernel/config/target/core/iblock_0/lun"
TRACE = "/sys/kernel/debug/tracing"
cluster = Storage(Image(os.environ.get("KLEASE_KERNEL", "newest")), "/dev/mapper/mp")
ledger = cluster.ledger


def serve():
    cluster["n3"].run(f"""set -e; modprobe -a target_core_iblock iscsi_target_mod crc32c
        mount -t configfs none /sys/kernel/config; cd /sys/kernel/config/target
        dmsetup create medium --table '0 {ledger.size // 512} linear /dev/vda 0'
        store={STORE}; mkdir -p $store /var/target/pr
        echo udev_path=/dev/mapper/medium >$store/control; echo 1 >$store/enable
        echo e2d1c >$store/wwn/vpd_unit_serial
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


def keys():
    """One for each path that is registered."""
    listed = cluster["n2"].run(f"sg_turs {disk('n2', A)}; sg_persist -k {disk('n2', A)}")
    return [int(key, 16) - KEY_TAG for key in re.findall(r"(?m)^ +0x(\w+)$", listed)]


def set_transition(on):
    """Of ALUA. During one, the target answers every command with NOT READY."""
    cluster["n3"].run(f"echo {15 * on} >{STORE}/alua/default_tg_pt_gp/alua_access_state")


def set_medium(hung):
    """While it hangs, the target accepts writes, and can neither finish nor abort them."""
    cluster["n3"].run(f"dmsetup {'suspend --nolockfs' if hung else 'resume'} medium")
