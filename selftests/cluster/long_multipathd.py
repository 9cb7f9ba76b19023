# SPDX-License-Identifier: GPL-2.0
"""Reservations on a disk that udev and multipathd assemble and look after, with ALUA."""

import time

import ktap
from portals import PORTALS, A, B, cluster, connect, disk, keys, ledger, serve, set_transition
from storage import TTL, WRITERS
from vm.guest import wait_for
from vm.image import get_programs

CONF = f"""defaults {{
    polling_interval 1
    max_polling_interval 1
    find_multipaths greedy
}}
blacklist {{
    devnode "^vd"
}}
overrides {{
    path_grouping_policy multibus
    no_path_retry queue
    fast_io_fail_tmo 2
}}
multipaths {{
    multipath {{
        wwid 36001405{"e2d1c":0<25}
        alias mp
    }}
}}"""


def start_multipathd(name):
    cluster[name].run(f"""set -e; {get_programs("storage")}; unset DM_DISABLE_UDEV
        modprobe -a dm-multipath dm-service-time scsi_dh_alua; echo '{CONF}' >/etc/multipath.conf
        /lib/systemd/systemd-udevd --daemon""", 300)
    cluster[name].spawn("unset DM_DISABLE_UDEV; exec multipathd -d")
    connect(name)
    await_paths(name, 2)


def await_paths(name, count):
    wait_for(f"{count} paths", lambda: cluster[name].attempt(
        "multipathd show paths raw format '%m %t %T'")[1].count("mp active ready") == count, 180)


def set_path(name, portal, up):
    cluster[name].run(f"ip route {'flush' if up else 'replace blackhole'} {portal}/32")


def test_a_single_path_is_refused():
    status, said = cluster["n1"].attempt(f"klease run x {TTL} --disk {disk('n1', A)} true")
    assert status and "one path of a multipath disk" in said, said


def test_a_frozen_owner_is_refused():
    token = cluster.write("n1")
    assert keys() == [token] * 2
    assert cluster.frozen_takeover("n1", "n2") == "conflict" and not ledger.violations()
    assert keys() == [ledger.records()[-1].token] * 2 and not cluster.takes_a_write("n1")


def test_a_path_is_down_at_the_takeover_and_is_then_the_only_one():
    await_paths("n1", 2)
    cluster.write("n1")
    set_path("n2", B, up=False)
    await_paths("n2", 1)
    assert cluster.frozen_takeover("n1", "n2") == "conflict"
    token = ledger.records()[-1].token
    for portal, up, count in ((B, True, 2), (A, False, 1), (A, True, 2)):
        set_path("n2", portal, up)
        await_paths("n2", count)
        cluster.wait_writes("n2", 25)
    assert keys() == [token] * len(PORTALS) and ledger.records()[-1].token == token
    assert not ledger.violations()


def test_a_transition_and_a_reload_of_the_map_cost_no_tenure():
    await_paths("n1", 2)
    token = cluster.write("n1")
    set_transition(True)
    time.sleep(4)
    set_transition(False)
    cluster.wait_writes("n1", 25)
    cluster["n1"].run("multipathd reload map mp")
    cluster.wait_writes("n1", 25)
    assert cluster.gates("n1")["x"]["open"] and keys() == [token] * 2


with cluster:
    cluster.boot(*cluster.names)
    serve()
    for writer in WRITERS:
        start_multipathd(writer)
    cluster.up(*cluster.names)
    ktap.main(globals(), cluster.fresh)
