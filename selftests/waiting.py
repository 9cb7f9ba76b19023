# SPDX-License-Identifier: GPL-2.0
"""How every test waits, on the host and in a guest."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class TimedOut(Exception):
    pass


def wait_for(what: str, probe: Callable[[], T | None], limit: float = 60) -> T:
    """Poll until the probe gives something true. The last try begins after the limit."""
    end = time.monotonic() + limit
    while True:
        asked = time.monotonic()
        if found := probe():
            return found
        if asked > end:
            raise TimedOut(f"timed out waiting for {what}")
        # A probe that runs a program is costly, and what it waits for needs the CPU.
        time.sleep(min(max(0.02, time.monotonic() - asked), 0.5))
