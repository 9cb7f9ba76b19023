# SPDX-License-Identifier: GPL-2.0
"""
make soak [MINUTES=60] [SEED=n]: random faults on three guests that share a
disk and an address. Three judges outside the guests watch: the observer for
tenures, the ledger for the disk and a neighbour for the address. Meanwhile an
operator rotates the key, changes the voters, and starts nodes with earlier files.
"""

import argparse
import collections
import random
import shlex
import sys
import tempfile
import time
from operator import itemgetter
from pathlib import Path

from vm.cluster import Cluster, address, mac
from vm.guest import Guest, wait_for
from vm.image import BUILD, Image, make_disk
from vm.ledger import Ledger
from vm.neighbour import Neighbour
from vm.observer import Observer
from vm.switch import Faults

ADDRESS = "192.0.2.100"
WANT = "want x 2000"

# The writer of a tenure is left to hammer on the gate until the node's next one.
SERVE = f"""klease fence ip x {ADDRESS}/24 --dev eth0
    klease fence disk x /dev/vda --name x --no-reserve
    klease watch x | while read -r _ _ event _; do
        [ "$event" = acquired ] || continue
        [ -z "$writer" ] || {{ kill $writer; wait $writer; }}
        writer=
        klease fence rearm x || continue
        read -r _ _ _ _ token _ < <(dmsetup status x)
        scribe /dev/mapper/x $token &
        writer=$!
    done"""


class Machines(Cluster):
    """Each has a disk of its own too, so that its state outlasts a power cut."""

    def __init__(self, shared: Path, directory: Path) -> None:
        super().__init__(Image("newest", early=["crc32c_generic", "ext4"]), settings="max-ttl = 2s",
                         disks=[shared])
        self.directory = directory
        for name in self.names:
            make_disk(directory / name, 16 << 20)

    def make_guest(self, name: str) -> Guest:
        return Guest(name, self.image, cable=self.switch.plug(name), mac=mac(name),
                     disks=[*self.disks, self.directory / name])


class Soak:
    def __init__(self, cluster: Cluster, disk: Ledger, neighbour: Neighbour, seed: int) -> None:
        self.cluster, self.disk, self.neighbour = cluster, disk, neighbour
        self.switch, self.names = cluster.switch, cluster.names
        self.observer, self.dice = Observer(), random.Random(seed)
        # The voters of the operator's latest file, and of the file that each node has.
        self.voters = self.names
        self.files = dict.fromkeys(self.names, self.voters)
        self.keys = ""

    def write_file(self, name: str, voters: list[str]) -> None:
        others = "".join(f"{n} = {address(n)}\n" for n in self.names if n not in voters)
        text = f"{self.cluster.config(voters)}[non-voters]\n{others}"
        self.cluster[name].run(f"echo {shlex.quote(text)} >/etc/klease/klease.conf")
        self.files[name] = voters

    def reload(self, name: str) -> None:
        """Too great a step is refused, and the node keeps the voters that it has."""
        self.write_file(name, self.voters)
        status, text = self.cluster[name].attempt("klease reload")
        assert not status or "voter" in text, text

    def some_voters(self) -> list[str]:
        return sorted(self.dice.sample(self.names, self.dice.choice((2, 3, 3))))

    def power_on(self, *names: str) -> None:
        self.cluster.boot(*names)
        for name in names:
            self.observer.attach(self.cluster[name])
            self.cluster[name].spawn(SERVE)
            wait_for("the gates", lambda: len(self.cluster.gates(name)) == 2)
            self.write_file(name, self.files[name])
            self.keys = self.keys or self.cluster[name].run("cat /etc/klease/key")
            self.cluster[name].run(f"""(umask 77; echo '{self.keys}' >/etc/klease/key) &&
                mount -t ext4 /dev/vdb /var/lib/klease && klease up""")
            self.observer.tell(name, WANT)

    def linger(self, most: float = 5) -> None:
        time.sleep(self.dice.uniform(0, most))

    def fault_isolate(self, name: str) -> None:
        self.switch.isolate(name)

    def fault_one_way_links(self, name: str) -> None:
        self.switch.cuts = {(a, b) for a in self.names for b in self.names
                            if self.dice.random() < 0.35}

    def fault_bad_network(self, name: str) -> None:
        draw = self.dice.uniform
        self.switch.faults = Faults(draw(0, 0.6), draw(0, 0.5), draw(0, 0.2), draw(0, 1))

    def fault_release(self, name: str) -> None:
        self.observer.tell(name, "release")
        self.observer.tell(name, WANT)

    def fault_restart(self, name: str) -> None:
        self.cluster[name].run("klease down && klease up")

    def fault_lose_state(self, name: str) -> None:
        """Never of two nodes at once, which would then found a cluster."""
        if all(self.cluster[other].attempt(f"test -s /var/lib/klease/{other}.membership")[0] == 0
               for other in self.names):
            self.cluster[name].run(f"klease down && rm /var/lib/klease/{name}.* && klease up")

    def fault_change_voters(self, name: str) -> None:
        self.voters = self.some_voters()
        for other in self.dice.sample(self.names, self.dice.choice((1, 2, 3, 3))):
            self.reload(other)

    def fault_start_with_another_file(self, name: str) -> None:
        self.write_file(name, self.some_voters())
        self.fault_restart(name)

    def fault_rotate_key(self, name: str) -> None:
        """Adds a key, or drops the older of two. It goes on until every node has taken that."""
        keys = self.keys.split()
        self.keys = keys[1] if keys[1:] else f"{keys[0]}\n{self.cluster[name].run('klease keygen')}"
        for other in self.dice.sample(self.names, 3):
            self.cluster[other].run(f"echo '{self.keys}' >/etc/klease/key")
            self.cluster[other].attempt("klease reload")

    def settled(self) -> bool:
        """Gives every node the latest file, or one that is nearer to the agreed voters."""
        states = [self.cluster.status(name) for name in self.names]
        agreed = max(states, key=itemgetter("membership"))["agreed"].split()
        if len(agreed) == 1 and (len(self.voters) == 3 or agreed[0] not in self.voters):
            self.voters = sorted([*agreed, next(n for n in self.names if n not in agreed)])
        for name, state in zip(self.names, states):
            if (self.files[name] != self.voters or state["change"] != "none"
                    or state["keys"] != len(self.keys.split())):
                self.reload(name)
        return all(sorted(state["agreed"].split()) == self.voters and state["change"] == "none"
                   and state["voters_up"] == len(self.voters) and not state["quarantine_ns"]
                   and state["keys"] == len(self.keys.split()) for state in states)

    def fault_power_cut(self, name: str) -> None:
        self.check_kernel(name)
        self.cluster[name].power_off()
        self.linger(3)
        self.power_on(name)

    def fault_slew(self, name: str) -> None:
        """Others stay slewed, so that clocks come to pull both ways."""
        percent = self.dice.choice((-10, 0, 10))
        self.observer.rates[name] = 1.1
        self.cluster[name].run(f"slew {percent}")
        self.linger(3)
        self.observer.rates[name] = 1 + percent / 100

    def fault_wall_clock(self, name: str) -> None:
        self.cluster[name].run(f"date -s '{self.dice.randint(-9999, 9999)} minutes'")
        self.linger(2)
        self.cluster[name].run(f"date -s @{time.time()}")

    def fault_pause(self, name: str) -> None:
        """Without reservations, a holder may be paused for no longer than its guard."""
        long = self.dice.random() < 0.5
        if long:
            self.observer.tell(name, "release")
        self.cluster[name].pause(True)
        self.linger(5 if long else 0.3)
        self.cluster[name].pause(False)
        self.observer.tell(name, WANT)

    def check_kernel(self, name: str) -> None:
        if splats := self.cluster[name].splats():
            sys.exit(f"{name}: {splats}")

    def episode(self, counts: collections.Counter[str]) -> None:
        faults = sorted(name for name in dir(self) if name.startswith("fault_"))
        weights = [0.25 if fault == "fault_power_cut" else 1 for fault in faults]
        for fault in dict.fromkeys(self.dice.choices(faults, weights, k=self.dice.randint(1, 4))):
            holders = [name for name in self.names if self.observer.holding.get(name)]
            victim = self.dice.choice(self.names)
            getattr(self, fault)(holders[0] if holders and self.dice.random() < 0.6 else victim)
            counts[fault[6:]] += 1
            self.linger(4)

        self.switch.heal()
        wait_for("the cluster to settle", self.settled, 120)
        written, answered = self.disk.length(), len(self.neighbour.claims[ADDRESS])
        wait_for("writes after healing", lambda: self.disk.length() > written + 5)
        wait_for("answers after healing", lambda: len(self.neighbour.claims[ADDRESS]) > answered)

    def address_violations(self) -> list[str]:
        """No guest may claim the address in the midst of another's tenure."""
        spans = [(t.begun_by + 0.1, t.lasted_until - 0.1, t.guest)
                 for t in sorted(self.observer.tenures.values(), key=lambda t: t.begun_by)]
        found = []
        for at, name in self.neighbour.claims[ADDRESS]:
            while spans and spans[0][1] < at:
                spans.pop(0)
            if spans and spans[0][0] < at and spans[0][2] != name:
                found.append(f"{name} claimed the address in a tenure of {spans[0][2]}")
        return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    disk = Ledger(int(args.minutes + 10) * (2 << 20))
    counts: collections.Counter[str] = collections.Counter()
    with (tempfile.TemporaryDirectory(dir=BUILD) as directory,
          Machines(disk.path, Path(directory)) as cluster,
          Neighbour(cluster, ADDRESS) as neighbour):
        soak = Soak(cluster, disk, neighbour, args.seed)
        soak.power_on(*cluster.names)
        start = shown = time.monotonic()
        while time.monotonic() < start + 60 * args.minutes:
            soak.episode(counts)
            if time.monotonic() > shown + 60:
                shown = time.monotonic()
                print(f"{(shown - start) / 60:3.0f} min: {counts.total()} faults, "
                      f"{len(soak.observer.tenures)} tenures", flush=True)
                if soak.observer.violations() + disk.violations():
                    break
        for name in cluster.names:
            soak.check_kernel(name)
        memberships = cluster.status("n1")["membership"]

    problems = soak.observer.violations() + disk.violations() + soak.address_violations()
    print(*problems[:20], f"seed {args.seed}, {(time.monotonic() - start) / 60:.0f} minutes",
          ", ".join(f"{count} {fault}" for fault, count in sorted(counts.items())),
          f"{memberships} memberships, "
          f"{len(soak.observer.tenures)} tenures, {disk.length()} records in "
          f"{len(disk.runs())} runs, {len(neighbour.claims[ADDRESS])} claims of the address",
          f"{len(problems)} violations", sep="\n")
    return bool(problems)


if __name__ == "__main__":
    sys.exit(main())
