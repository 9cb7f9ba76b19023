# SPDX-License-Identifier: GPL-2.0
"""
Reservations on NVMe over TCP, with two paths. The kernel's target has them from Linux 6.13,
which is later than Debian's kernels, so this needs KERNEL_TREE.
"""

import os
import sys

import ktap
from storage import TTL, WRITERS, Storage
from vm.guest import wait_for
from vm.image import Image

NQN = "nqn.2026-01.test.klease"
PORTS = (4420, 4421)

if not os.environ.get("KERNEL_TREE"):
    sys.exit("# not run: set KERNEL_TREE to a built Linux 6.13 or later, with NVME_TCP, "
             "NVME_TARGET_TCP and NVME_MULTIPATH")
cluster = Storage(Image("tree", aids=["forgetful", "linger"]), "/dev/nvme0n1")
ledger = cluster.ledger


def serve():
    cluster["n3"].run(f"""set -e; modprobe nvmet-tcp
        mount -t configfs none /sys/kernel/config; cd /sys/kernel/config/nvmet
        system=$PWD/subsystems/{NQN}:disk; space=$system/namespaces/1
        mkdir -p $space; echo 1 >$system/attr_allow_any_host
        printf /dev/vda >$space/device_path; echo 1 >$space/resv_enable; echo 1 >$space/enable
        for port in {PORTS[0]} {PORTS[1]}; do
            mkdir ports/$port; cd ports/$port
            echo tcp >addr_trtype; echo ipv4 >addr_adrfam
            echo 192.0.2.3 >addr_traddr; echo $port >addr_trsvcid
            ln -s $system subsystems/disk; cd ../..
        done""", 300)


def connect(name, port, host=None):
    """Without a keep-alive, so that the target keeps the connections of a frozen guest."""
    host = host or name
    cluster[name].run(
        f"modprobe nvme-tcp && echo transport=tcp,traddr=192.0.2.3,trsvcid={port},nqn={NQN}:disk,"
        f"hostnqn={NQN}:{host},hostid=00000000-0000-4000-8000-{host[1:]:0>12},keep_alive_tmo=600"
        " >/dev/nvme-fabrics", 300)
    wait_for("the path", lambda: not cluster[name].attempt(
        f"test -b {cluster.device} && ls -d {controller(port)}/nvme*n1")[0])


def controller(port):
    return f"$(dirname $(grep -l trsvcid={port} /sys/class/nvme/*/address))"


def disconnect(name, port):
    cluster[name].run(f"echo 1 >{controller(port)}/delete_controller")


def reconnect(name, host=None):
    for port in PORTS:
        cluster[name].attempt(f"echo 1 >{controller(port)}/delete_controller")
    wait_for("the disk to go", lambda: cluster[name].attempt(f"test -b {cluster.device}")[0])
    connect(name, PORTS[0], host)


def test_control_frozen_owner_without_reservations():
    cluster.write("n1", "--no-reserve")
    cluster.frozen_takeover("n1", "n2", "--no-reserve")
    assert ledger.violations()


def test_a_frozen_owner_is_refused():
    cluster.write("n1")
    assert cluster.frozen_takeover("n1", "n2") == "conflict" and not ledger.violations()
    assert not cluster.takes_a_write("n1")


def test_a_second_tenure_keeps_the_reservation():
    cluster.fence("n1")
    cluster.stop("n1")
    status, said = cluster["n1"].attempt(
        f"klease run x {TTL} --disk {cluster.device} --reserve -- true")
    assert not cluster.takes_a_write("n2"), said
    assert not status, said
    cluster.write("n1")
    assert cluster.frozen_takeover("n1", "n2") == "conflict" and not ledger.violations()


def test_a_path_is_down_at_the_takeover_and_comes_back():
    cluster.write("n1")
    disconnect("n2", PORTS[0])
    assert cluster.frozen_takeover("n1", "n2") == "conflict"
    token = ledger.records()[-1].token
    connect("n2", PORTS[0])
    disconnect("n2", PORTS[1])
    cluster.wait_writes("n2", 25)
    assert ledger.records()[-1].token == token and not ledger.violations()


def test_a_namespace_that_cannot_persist_is_refused_at_once():
    status, said = cluster["n1"].attempt(
        "load-module forgetful; klease fence disk x /dev/forgetful --name x")
    assert status == 64 and "--no-reserve" in said, said


def test_a_cloned_host_id_is_refused():
    reconnect("n2", host="n1")
    cluster.write("n1")
    cluster.start("n2", f"klease run x {TTL} --disk {cluster.device} true 2>/run/said")
    wait_for("a waiter", lambda: "waiting here" in cluster["n2"].run("klease list"))
    cluster.stop("n1")
    wait_for("the refusal", lambda: "same initiator" in cluster["n2"].run("cat /run/said"))
    cluster.stop("n2")
    reconnect("n2")


def test_a_node_that_does_not_get_the_disk_keeps_no_registration():
    """n2 is frozen just before it registers, and n1 gets a later tenure."""
    guest = cluster["n2"]
    guest.run(f"klease acquire x {TTL}; load-module linger")
    cluster.start("n2", "klease fence disk x /dev/linger --name x || true; touch /run/done")
    guest.run("until [ -e /run/done ] || dmesg | grep -q lingering; do sleep 0.1; done; "
              "cat /run/spawned; ! [ -e /run/done ]")
    cluster["n1"].run("klease revoke x")
    cluster.write("n1")
    guest.run("echo 0 >/sys/module/linger/parameters/hold; "
              "until [ -e /run/done ]; do sleep 0.1; done")
    assert not any(gate["open"] for gate in cluster.gates("n2").values())
    assert not cluster.takes_a_write("n2")


with cluster:
    cluster.boot(*cluster.names)
    serve()
    for writer in WRITERS:
        for target_port in PORTS:
            connect(writer, target_port)
    cluster.up(*cluster.names)
    ktap.main(globals(), cluster.fresh)
