# SPDX-License-Identifier: GPL-2.0
"""
Faults for a service "db" on DRBD: two servers, and a witness n3. A client has `acknowledged()`, and
`stored(name)` for what the service has when it runs on that server.
"""

import json
import re
import time

from vm.drbd import DISK, map_backing
from vm.guest import SPLAT, wait_for
from vm.servers import SERVERS, other

DRBD_PORT, LEASE_PORT = 7788, 7411
# DRBD sleeps under RCU when the handler lets writes resume.
DRBD_WARNING = re.compile(r"(?s)[^\n]*cut here[^\n]*\n[^\n]*Voluntary context switch within RCU"
                          r"(?:(?!cut here).)*?w_after_conn_state_ch.*?end trace[^\n]*")
FAULTS = ("planned_move holder_loses_power standby_loses_power both_lose_power replication_is_cut "
          "lease_network_is_cut witness_is_lost holders_disk_fails standbys_disk_fails "
          "supervisor_is_killed source_loses_power_during_the_resync").split()
CUT_LEASES = "nft 'add table ip cut; " + "".join(
    f"add chain ip cut {way} {{ type filter hook {way} priority 0; }}; add rule ip cut "
    f"{way} th dport {LEASE_PORT} drop; add rule ip cut {way} th sport {LEASE_PORT} drop; "
    for way in ("input", "output")) + "'"


def complaints(guest):
    log = guest.log.read_text(errors="replace") if guest.powered_off else guest.run("dmesg")
    log = DRBD_WARNING.sub("", log)
    return log[found.start():][:6000] if (found := SPLAT.search(log)) else ""


class Replicas:
    def __init__(self, cluster, client, directory):
        self.cluster, self.client, self.directory = cluster, client, directory
        self.holder = "n1"

    @property
    def standby(self):
        return other(self.holder)

    def view(self, name):
        status, text = self.cluster[name].attempt("klease services db --json", 300)
        return {} if status else json.loads(text)[0]

    def until(self, name, what, test, limit=400):
        try:
            return wait_for(what, lambda: time.sleep(1) or (
                (now := self.view(name)) and test(now) and now), limit)
        except Exception as error:
            raise AssertionError(f"{self.view(name)}\n{self.cluster.journals()}") from error

    def current(self, name, *hosts):
        return self.until(name, f"the record {hosts}", lambda now: now["replicas"].get(
            "r0", {}).get("current") == list(hosts))

    def commits(self):
        count = len(self.client.acknowledged())
        try:
            wait_for("commits", lambda: time.sleep(0.5) or len(
                self.client.acknowledged()) > count + 2, 400)
        except Exception as error:
            raise AssertionError(self.cluster.journals()) from error

    def serves_from(self, name):
        self.until(name, f"db on {name}", lambda now: now["state"] == "running")
        self.holder = name
        self.commits()
        assert not (lost := self.client.acknowledged() - self.client.stored(name)), lost

    def waits(self, name, why):
        self.until(name, why, lambda now: now["state"] == "unfit" and why in now["why"])

    def copies_are_equal(self):
        guest = self.cluster[self.holder]
        size = int(guest.run("blockdev --getsize64 /dev/drbd0"))
        guest.run(f"fsfreeze -f {self.directory}", 300)
        try:
            first, second = ((self.cluster.dir / f"{name}.data").open("rb").read(size)
                             for name in SERVERS)
        finally:
            guest.run(f"fsfreeze -u {self.directory}")
        return first == second

    def becomes_whole(self):
        """With no manual step, and with every commit."""
        now = self.until(self.holder, "two current copies", lambda now: (
            now["cluster_state"] == "running" and now["fit_standbys"]
            and now["replicas"]["r0"]["current"] == list(SERVERS)))
        self.serves_from(now["node"])
        wait_for("equal copies", self.copies_are_equal)

    def stays(self, fault):
        """The service goes on in the same tenure, with the holder's copy alone."""
        token = self.view(self.holder)["token"]
        fault()
        self.commits()
        assert self.current(self.holder, self.holder)["token"] == token

    def cut_power(self, name):
        assert not (found := complaints(self.cluster[name])), found
        self.cluster[name].power_off()

    def block(self, port):
        self.cluster.switch.blocked_ports = {port}

    def fail_disk(self, name):
        self.cluster[name].run(
            f'dmsetup reload vg0-r0 --table "0 $(blockdev --getsz {DISK}) error"; '
            "dmsetup --noudevsync resume vg0-r0")

    def mend_disk(self, name):
        self.cluster[name].run(f"{map_backing('reload')}; dmsetup --noudevsync resume vg0-r0")

    def planned_move(self):
        self.cluster[self.holder].run(f"klease handover db --to {self.standby}", 400)
        self.serves_from(self.standby)
        self.becomes_whole()

    def holder_loses_power(self):
        old = self.holder
        self.cut_power(old)
        self.serves_from(other(old))
        self.cluster.boot(old)
        self.becomes_whole()

    def standby_loses_power(self):
        self.stays(lambda: self.cut_power(self.standby))
        self.cluster.boot(self.standby)
        self.becomes_whole()

    def both_lose_power(self):
        """The one that comes back cannot know whether its disk had failed just before."""
        for name in SERVERS:
            self.cut_power(name)
        self.cluster.boot(self.standby)
        self.waits(self.standby, f"may lack writes that {self.holder} has")
        self.cluster.boot(self.holder)
        self.becomes_whole()

    def holder_is_cut_off(self):
        old = self.holder
        self.cluster.switch.isolate(old)
        self.serves_from(other(old))
        self.cluster.switch.heal()
        self.becomes_whole()

    def replication_is_cut(self):
        self.stays(lambda: self.block(DRBD_PORT))
        self.waits(self.standby, f"{self.holder} has the data")
        status, error = self.cluster[self.holder].attempt(f"klease handover db --to {self.standby}")
        assert status == 1 and "stale" in error, error
        self.cluster.switch.heal()
        self.becomes_whole()

    def a_stale_copy_does_not_start(self):
        self.stays(lambda: self.block(DRBD_PORT))
        self.cut_power(self.holder)
        self.until(self.standby, "the lease to expire", lambda now: "lease_node" not in now)
        self.waits(self.standby, f"{self.holder} has the data")
        assert self.cluster[self.standby].attempt("drbdadm primary r0")[0]
        self.cluster.boot(self.holder)
        self.serves_from(self.holder)
        self.cluster.switch.heal()
        self.becomes_whole()

    def lease_network_is_cut(self):
        old = self.holder
        self.cluster[old].run(CUT_LEASES)
        self.serves_from(other(old))
        self.cluster[old].run("nft delete table ip cut")
        self.becomes_whole()

    def witness_is_lost(self):
        token = self.view(self.holder)["token"]
        self.cluster["n3"].run(CUT_LEASES)
        self.until(self.holder, "its loss", lambda now: "down" in [
            node["state"] for node in now["nodes"]])
        self.commits()
        assert self.view(self.holder)["token"] == token
        self.planned_move()
        self.cluster["n3"].run("nft delete table ip cut")
        self.cluster.wait_ready(*SERVERS)

    def holders_disk_fails(self):
        old = self.holder
        self.fail_disk(old)
        self.serves_from(other(old))
        self.current(self.holder, self.holder)
        self.mend_disk(old)
        self.becomes_whole()

    def standbys_disk_fails(self):
        self.stays(lambda: self.fail_disk(self.standby))
        self.mend_disk(self.standby)
        self.becomes_whole()

    def supervisor_is_killed(self):
        before = self.view(self.holder)
        self.cluster[self.holder].run(f"kill -KILL {before['pid']}")
        self.until(self.holder, "a new tenure", lambda now: any(
            node.get("token", 0) > before["token"] for node in now["nodes"]))
        self.becomes_whole()

    def source_loses_power_during_the_resync(self):
        self.stays(lambda: self.block(DRBD_PORT))
        self.cluster[self.holder].run(
            f"dd if=/dev/urandom of={self.directory}/ballast bs=1M count=8 conv=fsync", 300)
        # When they connect, each takes the rate of the other.
        for name in SERVERS:
            self.cluster[name].run("drbdsetup disk-options 0 --c-plan-ahead=0 --resync-rate=16")
        self.cluster.switch.heal()
        self.until(self.holder, "the resync", lambda now: "resync_percent" in now["replicas"]["r0"])
        assert "the resync is at" in self.cluster[self.holder].run("klease services")
        self.cut_power(self.holder)
        self.waits(self.standby, "the two are not connected")
        status, error = self.cluster[self.standby].attempt("klease promote db --accept-loss")
        assert status == 1 and "inconsistent" in error, error
        self.cluster[self.standby].run("drbdadm adjust r0")
        self.cluster.boot(self.holder)
        self.becomes_whole()
