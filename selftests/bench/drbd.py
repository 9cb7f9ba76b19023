# SPDX-License-Identifier: GPL-2.0
"""PostgreSQL on DRBD: under klease, and under Pacemaker with diskless SBD and LINBIT's agent."""

import os
import statistics
import time
from collections.abc import Callable

from vm import drbd as recipe
from vm.guest import Guest, wait_for
from vm.servers import SERVERS, other

from .pacemaker import STACK, TIGHT_WATCHDOG, Rivals, primitive
from .report import duration, heading, row, target, times

HOLDER_CUT = "PostgreSQL on DRBD: the holder's power cut, until the next commit"
STANDBY_CUT = "PostgreSQL on DRBD: the standby's power cut, until the next commit"
TRIALS = int(os.environ.get("TRIALS", 3))
TTL, WRITES, ROUNDS = 3, 200, 7
HANDLERS = ("handlers { fence-peer /usr/lib/drbd/crm-fence-peer.sh; "
            "after-resync-target /usr/lib/drbd/crm-unfence-peer.sh; }")
CLONE = f"""<clone id="copies"><meta_attributes id="m">
    <nvpair id="m1" name="promotable" value="true"/><nvpair id="m2" name="notify" value="true"/>
    <nvpair id="m3" name="clone-max" value="2"/></meta_attributes>
    {primitive("r0", "ocf:linbit:drbd", "drbd_resource=r0").removesuffix("</primitive>")}
    <operations><op id="o1" name="monitor" interval="29s" role="Promoted"/>
    <op id="o2" name="monitor" interval="31s" role="Unpromoted"/></operations>
    </primitive></clone>"""
CONSTRAINTS = """<constraints>
    <rsc_colocation id="with" rsc="db" with-rsc="copies" with-rsc-role="Promoted" score="INFINITY"/>
    <rsc_order id="after" first="copies" first-action="promote" then="db" then-action="start"/>
    </constraints>"""


class Replicated(Rivals):
    def make_guest(self, name: str) -> Guest:
        if name in SERVERS:
            return self.make_server(name, [recipe.data_image(self.dir, name)], watchdog=True)
        return super().make_guest(name)

    def revive(self) -> None:
        self.boot(*(name for name in SERVERS if not self[name].alive))
        wait_for("the resync", lambda: "UpToDate/UpToDate" in self["n1"].attempt(
            "sleep 2; cat /proc/drbd")[1], limit=600)

    def cut(self, holder: bool, settle: Callable[[], None]) -> float:
        self.revive()
        settle()
        victim = self.holder() if holder else other(self.holder())
        self[victim].power_off()
        since = time.monotonic()
        self.commit()
        took = time.monotonic() - since
        row(f"{victim}, the {'holder' if holder else 'standby'}, loses power", duration(took))
        return took

    def cuts(self, settle: Callable[[], None]) -> list[list[float]]:
        return [[self.cut(holder, settle) for _ in range(TRIALS)] for holder in (True, False)]

    def write_rates(self) -> list[float]:
        """Through the gate, and around it. Each write puts back what the frozen disk has."""
        guest, devices = self[self.holder()], ("/dev/mapper/klease-db", "/dev/drbd0")
        guest.run(f"""set -e; klease pause db; fsfreeze -f /var/lib/postgresql
            dd if=/dev/drbd0 of=/run/blocks bs=4k count={WRITES} iflag=direct""", 300)
        rounds = [[float(guest.run(f"LC_ALL=C dd if=/run/blocks of={device} bs=4k "
                                   "oflag=direct,dsync 2>&1", 300).split()[-4])
                   for device in devices] for _ in range(ROUNDS)]
        guest.run("fsfreeze -u /var/lib/postgresql && klease resume db")
        return [WRITES / statistics.median(seconds) for seconds in zip(*rounds)]

    def give_copies_to_pacemaker(self) -> None:
        self["n1"].run("klease stop db", 400)
        self.on_both(f"""rm /etc/klease/services/db.conf; systemctl disable --now klease@db
            drbdadm down r0; sed -i 's,handlers .*,{HANDLERS},' /etc/drbd.d/r0.res""")
        self.start_pacemaker(TIGHT_WATCHDOG)
        stack = {"files": (STACK["files"][0],
                           "device=/dev/drbd0 directory=/var/lib/postgresql fstype=ext4"),
                 "address": STACK["address"], "database": STACK["database"]}
        group = "".join(primitive(name, *resource) for name, resource in stack.items())
        self["n1"].run(f"""set -e; crm_attribute --type rsc_defaults -n resource-stickiness -v 100
            crm_attribute --type op_defaults -n timeout -v 120s
            cibadmin --modify -c --xml-text '<configuration><resources>{CLONE}
                <group id="db">{group}</group></resources>{CONSTRAINTS}</configuration>'""", 300)


def drbd(rivals: Replicated) -> None:
    recipe.create_database(rivals)
    heading("Synced writes of 4 KiB a second")
    gated, bare = rivals.write_rates()
    row("through the gate; bare DRBD", f"{gated:.0f}; {bare:.0f}")
    target("klease / bare DRBD", gated / bare, least=0.95)

    ours = rivals.cuts(rivals.settle_klease)
    rivals.revive()
    rivals.give_copies_to_pacemaker()
    theirs = rivals.cuts(rivals.settle_pacemaker)
    for what, klease, pacemaker, least in zip((HOLDER_CUT, STANDBY_CUT), ours, theirs, (3, 1)):
        heading(what)
        took = times(what, f"klease, TTL {TTL} s", klease)
        target("Pacemaker / klease",
               times(what, f"Pacemaker, SBD {TIGHT_WATCHDOG} s", pacemaker) / took, least=least)
    target("klease, in TTLs", took / TTL, most=2)
