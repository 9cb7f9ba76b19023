# SPDX-License-Identifier: GPL-2.0
"""
Judges ownership from outside the guests, on the host's clock.

It keeps asking a program in each guest whether it holds the lease, and for how
much longer. A yes to a question sent at s and answered at r shows that the
tenure had begun by r, and entitled its holder to act until at least s plus
that time. Delays can only hide an overlap, never make one up.
"""

import itertools
import re
import select
import socket
import threading
import time
from dataclasses import dataclass

from .cluster import Cluster
from .guest import Guest, wait_for

INTERVAL = 0.01
# For the error in a guest's calibration of its clock.
RATE_MARGIN = 1.02


@dataclass
class Tenure:
    token: int
    guest: str
    begun_by: float
    lasted_until: float


def ask(port: socket.socket, serial: int, order: str) -> tuple[int, int] | None:
    """None if there is no answer for a second: a suspend discards what is in the port."""
    port.sendall(f"{serial} {order}\n".encode())
    data = b""
    while not (answer := re.search(rb"(?m)^%d (\d+) (\d+)\n" % serial, data)):
        if not select.select([port], [], [], 1)[0]:
            return None
        if not (chunk := port.recv(4096)):
            raise ConnectionResetError
        data += chunk
    return int(answer[1]), int(answer[2])


class Observer:
    def __init__(self) -> None:
        # How fast each guest's clock runs at most, if not 1.
        self.rates: dict[str, float] = {}
        self.tenures: dict[tuple[int, str], Tenure] = {}
        self.holding: dict[str, int] = {}
        self._orders: dict[str, list[str]] = {}
        self._holders: dict[str, int] = {}

    def attach(self, guest: Guest) -> None:
        self._holders[guest.name] = guest.spawn("exec holder <>/dev/port-probe >&0")
        self._orders[guest.name] = []
        threading.Thread(target=self._probe, args=[guest], daemon=True).start()

    def detach(self, guest: Guest) -> None:
        """So that another observer can have its port."""
        self.tell(guest.name, "quit")
        guest.end(self._holders[guest.name])

    def tell(self, name: str, order: str) -> None:
        """An order of selftests/tools/holder.c; returns when it is carried out."""
        self._orders[name].append(order)
        wait_for(f"{name} to {order}", lambda: not self._orders[name])

    def _probe(self, guest: Guest) -> None:
        port, orders = guest.ports["probe"], self._orders[guest.name]
        current = None
        try:
            for serial in itertools.count():
                order = orders[0] if orders else "?"
                asked = time.monotonic()
                if order == "release" and current:
                    current.lasted_until = min(current.lasted_until, asked)
                if not (answer := ask(port, serial, order)):
                    continue
                token, left = answer
                current = self._note(guest.name, token, asked, left / 1e9)
                if order != "?":
                    orders.pop(0)
                if order == "quit":
                    break
                time.sleep(INTERVAL)
        except OSError:
            pass  # its power was cut
        self.holding[guest.name] = 0

    def _note(self, name: str, token: int, asked: float, left: float) -> Tenure | None:
        tenure = None
        if token:
            until = asked + left / (self.rates.get(name, 1) * RATE_MARGIN)
            tenure = self.tenures.setdefault((token, name),
                                             Tenure(token, name, time.monotonic(), until))
            tenure.lasted_until = max(tenure.lasted_until, until)
        self.holding[name] = token
        return tenure

    def wait_tenure(self, after: int = 0, guest: str = "") -> Tenure:
        """One with a token above `after` that is going on."""
        return wait_for("a new tenure", lambda: next(
            (self.tenures[token, name] for name, token in list(self.holding.items())
             if token > after and guest in ("", name)), None))

    def each_takes_over_from_each(self, cluster: Cluster) -> None:
        """The holder is cut off, so its heir needs the vote of the third node."""
        last = 0
        for old, new in itertools.permutations(cluster.names, 2):
            self.tell(old, "want x 2000")
            last = self.wait_tenure(last, old).token
            self.tell(new, "want x 2000")
            cluster.switch.isolate(old)
            last = self.wait_tenure(last, new).token
            for name in (old, new):
                self.tell(name, "release")
            cluster.switch.heal()
            cluster.wait_ready(*cluster.names)
        assert not self.violations(), self.violations()

    def violations(self) -> list[str]:
        """Each tenure must be over before any with a higher token begins."""
        tenures = [tenure for _, tenure in sorted(self.tenures.copy().items())]
        return [f"{later} began {earlier.lasted_until - later.begun_by:.3f} s before the end "
                f"of {earlier}"
                for index, earlier in enumerate(tenures) for later in tenures[index + 1:]
                if later.begun_by < earlier.lasted_until or later.token == earlier.token]
