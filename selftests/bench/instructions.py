# SPDX-License-Identifier: GPL-2.0
"""What each operation costs in instructions, which a busy host does not change."""

import re
import time
from typing import NamedTuple

from .locking import PEERS, echoing
from .report import heading, row, target
from .rig import Rig

COUNT = 500


class Cost(NamedTuple):
    holder: float
    voter: float

    def less(self, other: "Cost") -> "Cost":
        return Cost(self.holder - other.holder, self.voter - other.voter)


def executed(rig: Rig) -> Cost:
    return Cost(*(rig[name].monitor("query-replay")["icount"] for name in ("n1", "n2")))


def each(rig: Rig, step: str, background: Cost = Cost(0, 0)) -> Cost:
    """`background` is what the guests execute in that time without the step."""
    before = executed(rig)
    rig["n1"].ports["probe"].sendall(f"{step}\n".encode())
    done = int(re.findall(r"done (\d+)", rig.read_line("n1"))[0])
    return Cost(*(count / max(done, 1) for count in executed(rig).less(before).less(background)))


def show(name: str, cost: Cost) -> Cost:
    row(name, f"{cost.holder:<10.0f}{cost.voter:.0f}")
    return cost


def start(rig: Rig, ttl_ms: int) -> None:
    rig.stop_started("n1")
    rig["n1"].spawn("echo $BASHPID >>/run/started; "
                    f"exec bench-locks {ttl_ms} steps {PEERS} <>/dev/port-probe >&0")
    rig.read_line("n1")


def instructions(rig: Rig) -> None:
    """All that a guest executes counts: the program, system calls, interrupts and the driver."""
    heading("Instructions for one operation, on the node that asks and on another voter")
    with echoing(rig):
        start(rig, 10000)
        pause = each(rig, f"pause {COUNT}")
        bare = show("bare UDP: two requests and their answers",
                    each(rig, f"floor {COUNT}").less(pause))
    # None is to be renewed before it is released.
    rig["n1"].run("echo 0 >/sys/module/klease/parameters/max_eager")
    alone = {step: show(step, each(rig, f"{step} {COUNT // 2}").less(pause))
             for step in ("open", "acquire", "release", "close")}
    rig["n1"].run("echo 64 >/sys/module/klease/parameters/max_eager")
    show("acquire and release, 128 in flight", each(rig, "cycle 1000"))

    start(rig, 128)
    time.sleep(5)  # until the voters have forgotten the leases so far
    idle = each(rig, "renew 3000")
    each(rig, "open 1")
    each(rig, "acquire 1")
    alone["renewal"] = show("renewal", each(rig, "renew 3000", idle))
    rig.stop_started("n1")
    rig["n1"].run("bench-locks 3000 many lease 0 10000", limit=300)
    start(rig, 128)
    show("renewal, among 10000", each(rig, "renew 3000", idle))
    rig.stop_started("n1")

    for step in ("acquire", "release", "renewal"):
        target(f"{step} / bare UDP", alone[step].holder / bare.holder, most=2)
    target("vote / bare UDP", alone["renewal"].voter / bare.voter, most=2)
