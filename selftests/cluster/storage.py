# SPDX-License-Identifier: GPL-2.0
"""For the tests of reservations: n3 serves a disk over the network, and n1 and n2 write to it."""

import contextlib
import shlex
import time
from collections.abc import Iterator

from vm.cluster import Cluster
from vm.guest import wait_for
from vm.image import Image
from vm.ledger import Ledger

TTL = "--ttl 3s"
KEY_TAG = 0x6b6 << 52
WRITERS = ("n1", "n2")


class Storage(Cluster):
    """The disk is /dev/vda on n3, and `device` on the others."""

    def __init__(self, image: Image, device: str) -> None:
        self.ledger, self.device = Ledger(), device
        self._started: list[tuple[str, int]] = []
        super().__init__(image, settings="max-ttl = 3s", disks=[self.ledger.path])

    @contextlib.contextmanager
    def fresh(self) -> Iterator[None]:
        self.wait_ready(*self.names)
        self.ledger.wipe()
        try:
            yield
        finally:
            for name in WRITERS:
                self.stop(name)
        for guest in self.guests.values():
            assert not (splats := guest.splats()), splats

    def start(self, name: str, command: str) -> None:
        pid = self[name].spawn(f"exec setsid bash -ec {shlex.quote(command)}")
        self._started.append((name, pid))

    def run(self, name: str, options: str = "") -> None:
        """Waits for the lease, and then writes for ever."""
        self.start(name, f"exec klease run x {TTL} --disk {self.device} {options} -- "
                   "sh -c 'exec scribe $KLEASE_DISK $KLEASE_TOKEN'")

    def fence(self, name: str, options: str = "") -> int:
        """Gets the lease and a gate, /dev/mapper/x. Returns the token."""
        return int(self[name].run(f"klease acquire x {TTL} && "
                                  f"klease fence disk x {self.device} --name x {options}", 300))

    def write(self, name: str, options: str = "") -> int:
        """With a writer that nothing stops when the lease is lost."""
        token = self.fence(name, options)
        self.start(name, f"exec scribe /dev/mapper/x {token}")
        self.wait_writes(name)
        return token

    def stop(self, name: str) -> None:
        pids = " ".join(str(pid) for owner, pid in self._started if owner == name)
        self._started = [started for started in self._started if started[0] != name]
        self[name].end(pids)
        self[name].attempt("klease release x; klease fence remove x")

    def wait_writes(self, name: str, count: int = 10) -> None:
        def written() -> int:
            return sum(record.guest == name for record in self.ledger.records())
        target = written() + count
        try:
            wait_for(f"writes of {name}", lambda: written() >= target)
        except Exception as error:
            error.add_note(self[name].run("tail -n 5 /run/spawned; dmesg | tail -n 15"))
            raise

    def frozen_takeover(self, old: str, new: str, options: str = "") -> str:
        """`old` is writing, and is frozen with its clock. Returns why its gate shut."""
        self.run(new, options)
        since = time.monotonic()
        self[old].monitor("stop")
        try:
            self.wait_writes(new)
        finally:
            self[old].monitor("cont")
        closed = self.wait_event("gate-closed", since, guest=old)
        self.wait_writes(new, 25)
        return str(closed["reason"])

    def takes_a_write(self, name: str) -> bool:
        """Around the gate, and far from the ledger's records."""
        return not self[name].attempt(
            f"dd if=/dev/zero of={self.device} oflag=direct seek=100000 count=1")[0]
