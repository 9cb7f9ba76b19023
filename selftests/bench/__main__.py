# SPDX-License-Identifier: GPL-2.0
"""Runs the parts that are named, or all. Those that can share a set of guests do."""

import os
import re
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from vm.guest import has_kvm
from vm.image import BUILD, get_kernel, get_programs

from . import (client, drbd, gates, holding, hosts, instructions, locking, log, pacemaker, parallel,
               report, starts, supervisor)
from .rig import Rig


@contextmanager
def three_guests(counted: bool = False) -> Iterator[Rig]:
    with tempfile.TemporaryDirectory(dir=BUILD) as directory, Rig(Path(directory), counted) as rig:
        rig.revive()
        yield rig


@contextmanager
def two_servers(kind: type[pacemaker.Rivals] = pacemaker.Rivals) -> Iterator[pacemaker.Rivals]:
    with kind() as rivals:
        rivals.start()
        yield rivals


Part = Callable[[Any], None]
SetUp = Callable[[], AbstractContextManager[Any]]
PARTS: list[tuple[SetUp, list[Part]]] = [
    (two_servers, [pacemaker.postgres, pacemaker.fencing]),
    (lambda: two_servers(drbd.Replicated), [drbd.drbd]),
    (lambda: three_guests(counted=True), [instructions.instructions]),
    (three_guests, [locking.latency, locking.sharing, locking.voters, client.outages,
                    client.stalls, starts.addresses, starts.services, locking.power_cut, log.log,
                    holding.mass_takeover]),
    (three_guests, [holding.scale]),
    (three_guests, [holding.endurance]),
    (nullcontext, [gates.gates, parallel.parallel, supervisor.supervisor, hosts.vm]),
]
CHART = [client.CUT, client.MOVE, pacemaker.POSTGRES, drbd.HOLDER_CUT, hosts.CUT, locking.ACQUIRE]


def isolate() -> None:
    """The bridge and its taps live in a network namespace that goes with this process."""
    if os.environ.get("BENCH_ISOLATED"):
        return
    get_kernel("stock")
    get_programs("peers")
    get_programs("rivals")
    get_programs("engines")
    os.execvpe("unshare", ["unshare", "--net", *["--map-root-user"] * bool(os.geteuid()),
                           *sys.orig_argv], {**os.environ, "BENCH_ISOLATED": "1"})


def keep_awake() -> None:
    """Waking an idle processor can take longer than all that is measured, above all in a VM."""
    for cpu in os.sched_getaffinity(0):
        subprocess.Popen(["setpriv", "--pdeathsig", "KILL", "taskset", "-c", str(cpu),
                          "chrt", "--idle", "0", "sh", "-c", "while :; do :; done"])


def stolen() -> float:
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def measure(part: Part, guests: Any) -> None:
    start, before = time.monotonic(), stolen()
    part(guests)
    took = time.monotonic() - start
    share = (stolen() - before) / took / len(os.sched_getaffinity(0))
    print(f"  ({part.__name__}: {took:.0f} s, of which a hypervisor took {share:.0%})", flush=True)


def measure_all(set_up: SetUp, parts: list[Part]) -> Iterator[str]:
    """Yields the name of each that fails. Those after it get new guests."""
    while parts:
        try:
            with set_up() as guests:
                while parts:
                    measure(parts[0], guests)
                    parts.pop(0)
        except Exception:
            traceback.print_exc()
            yield parts.pop(0).__name__ if parts else "the end of the guests"


def main() -> None:
    known = [part.__name__ for _, parts in PARTS for part in parts]
    wanted = sys.argv[1:] or known
    if not set(wanted) <= set(known):
        sys.exit(f"the parts are: {' '.join(known)}")
    isolate()
    keep_awake()
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(f"Guests with one CPU each and Linux {get_kernel('stock').name}; "
          f"{'kvm' if has_kvm() else 'tcg'} on {len(processor)} x {processor[0]}", flush=True)
    failed: list[str] = []
    for set_up, parts in PARTS:
        failed += measure_all(set_up, [part for part in parts if part.__name__ in wanted])
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")
    if all(group in report.medians for group in CHART):
        report.chart(BUILD / "bench/chart.svg", CHART)
        print("\nThe chart is build/bench/chart.svg.")


main()
