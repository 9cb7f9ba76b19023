# SPDX-License-Identifier: GPL-2.0
"""An Ethernet switch between guests, over Unix sockets, with faults."""

import heapq
import itertools
import random
import selectors
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass
class Faults:
    loss: float = 0
    duplicate: float = 0
    delay: float = 0
    jitter: float = 0


class Switch:
    def __init__(self, seed: int = 1) -> None:
        self.faults = Faults()
        self.cuts: set[tuple[str, str]] = set()
        self.blocked_ports: set[int] = set()  # of TCP and UDP over IPv4
        # Called with (source, frame) for all that guests send, cut off or not.
        self.tap: Callable[[str, bytes], None] | None = None
        self._random = random.Random(seed)
        self._cables: dict[str, socket.socket] = {}
        self._owners: dict[bytes, str] = {}
        self._late: list[tuple[float, int, str, bytes]] = []
        self._order = itertools.count()
        self._selector = selectors.DefaultSelector()
        threading.Thread(target=self._forward, daemon=True).start()

    def plug(self, name: str) -> socket.socket:
        """Returns the guest's end of a new cable, which replaces any other."""
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        ours.setblocking(False)
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 22)
        self._cables[name] = ours
        self._selector.register(ours, selectors.EVENT_READ, name)
        return theirs

    def isolate(self, name: str, peers: list[str] | None = None) -> None:
        others = [n for n in peers or self._cables if n != name]
        self.cuts = self.cuts | {pair for other in others
                                 for pair in ((name, other), (other, name))}

    def heal(self) -> None:
        self.cuts = set()
        self.blocked_ports = set()
        self.faults = Faults()

    def inject(self, to: str, frame: bytes) -> None:
        try:
            self._cables[to].send(frame)
        except (KeyError, OSError):
            pass  # full, or the guest is off: as on a wire, the frame is lost

    def destinations(self, source: str, frame: bytes) -> list[str]:
        owner = self._owners.get(frame[:6])
        return [n for n in ([owner] if owner else list(self._cables))
                if n != source]

    def _is_blocked(self, frame: bytes) -> bool:
        return frame[12:15] == b"\x08\x00\x45" and frame[23] in (6, 17) and any(
            int.from_bytes(frame[at:at + 2]) in self.blocked_ports for at in (34, 36))

    def _switch(self, source: str, frame: bytes) -> None:
        faults, dice = self.faults, self._random.random
        self._owners[frame[6:12]] = source
        if tap := self.tap:
            tap(source, frame)
        if self._is_blocked(frame):
            return
        for to in self.destinations(source, frame):
            if (source, to) in self.cuts or dice() < faults.loss:
                continue
            for _ in range(1 + (dice() < faults.duplicate)):
                due = time.monotonic() + faults.delay + dice() * faults.jitter
                heapq.heappush(self._late, (due, next(self._order), to, frame))

    def _forward(self) -> None:
        while True:
            wait = self._late[0][0] - time.monotonic() if self._late else 0.5
            for key, _ in self._selector.select(max(wait, 0)):
                assert isinstance(key.fileobj, socket.socket)
                try:
                    self._switch(key.data, key.fileobj.recv(65536))
                except OSError:
                    self._selector.unregister(key.fileobj)
            while self._late and self._late[0][0] <= time.monotonic():
                self.inject(*heapq.heappop(self._late)[2:])
