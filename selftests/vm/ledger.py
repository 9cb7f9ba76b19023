# SPDX-License-Identifier: GPL-2.0
"""A disk that guests share, and the verdict on what tools/scribe.c wrote to it."""

import bisect
import itertools
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

SECTOR = 512


class Record(NamedTuple):
    token: int
    number: int
    guest: str


class Ledger:
    """The file has no name, so it goes with this process however that ends."""

    def __init__(self, size: int = 64 << 20) -> None:
        self._file, self.size = tempfile.TemporaryFile(), size
        self.path = Path(f"/proc/{os.getpid()}/fd/{self._file.fileno()}")
        self.wipe()

    def wipe(self) -> None:
        self._file.truncate(0)
        self._file.truncate(self.size)

    def length(self) -> int:
        return bisect.bisect(range(self.size // SECTOR), False, key=lambda slot: (
            os.pread(self._file.fileno(), 1, slot * SECTOR) == b"\0"))

    def records(self) -> list[Record]:
        found = []
        with self.path.open("rb") as disk:
            while text := disk.read(SECTOR).rstrip(b"\0"):
                token, number, guest = text.decode().split()
                found.append(Record(int(token), int(number), guest))
        return found

    def runs(self) -> list[list[Record]]:
        """Stretches of one tenure, in the order in which they lie on the disk."""
        return [list(run) for _, run in itertools.groupby(self.records(), lambda r: r.token)]

    def violations(self) -> list[str]:
        runs = self.runs()
        return [f"{later[0]} lies after {earlier[-1]}" for earlier, later in zip(runs, runs[1:])
                if later[0].token < earlier[0].token] + [
            f"a record before {record} was overwritten" for run in runs
            for record in [next((r for i, r in enumerate(run) if r.number != i), None)] if record]
