# SPDX-License-Identifier: GPL-2.0
"""
PostgreSQL on DRBD by the manual, word for word, under systemd and with a client that commits.
For `make soak`, $SOAK_MINUTES of faults in the order that $SOAK_SEED gives replace the fixed list.
"""

import os
import random
import time

import ktap
from postgres import COMMIT, REMOTE
from replicas import DRBD_PORT, FAULTS, Replicas, complaints
from vm.cluster import mac
from vm.drbd import create_database, data_image
from vm.guest import Guest
from vm.image import get_programs
from vm.servers import CLIENT, SERVERS, Booted, other

ALL_FAULTS = (*FAULTS, "holder_is_cut_off", "a_stale_copy_does_not_start")


class Site(Booted):
    """The witness is the client too."""

    def make_guest(self, name):
        if name in SERVERS:
            return self.make_server(name, [data_image(self.dir, name)])
        return Guest(name, self.image, cable=self.switch.plug(name), mac=mac(name))

    def start(self):
        self.start_nodes()
        self[CLIENT].run(f"""set -e; {get_programs("servers")}; modprobe 8021q; touch /run/acked
            ip link add link eth0 name svc up type vlan id 2
            ip address add 198.51.100.3/24 dev svc""")
        self[CLIENT].spawn("exec klease-witness")
        self[CLIENT].spawn("exec klease-log serve")
        self.wait_ready(*SERVERS)

    def acknowledged(self):
        return set(self[CLIENT].run("cat /run/acked").split())

    def stored(self, name):
        return set(self[CLIENT].run(f"{REMOTE} -c 'select v from t'").split())


site = Site("servers", ["drbd", "crc32c_generic", "ext4"])
db = Replicas(site, site, "/var/lib/postgresql")


def test_the_recipe():
    db.holder = create_database(site)
    site[CLIENT].spawn(COMMIT)
    db.becomes_whole()


def soak():
    draw = random.Random(int(os.environ["SOAK_SEED"]))
    end = time.monotonic() + 60 * float(os.environ["SOAK_MINUTES"])
    while time.monotonic() < end:
        print("#", fault := draw.choice(ALL_FAULTS), flush=True)
        getattr(db, fault)()


globals().update({"test_soak": soak} if "SOAK_MINUTES" in os.environ else
                 {f"test_{fault}": getattr(db, fault) for fault in ALL_FAULTS})


def test_control_a_commit_is_lost_once_the_record_is_overruled():
    db.stays(lambda: db.block(DRBD_PORT))
    db.cut_power(db.holder)
    stale = other(db.holder)
    db.until(stale, "the lease to expire", lambda now: "lease_node" not in now)
    site[stale].run("klease promote db --accept-loss", 600)
    db.commits()
    assert site.acknowledged() - site.stored(stale)


def test_no_kernel_complained():
    assert not (found := "".join(map(complaints, site.guests.values()))), found


with site:
    site.start()
    ktap.main(globals())
