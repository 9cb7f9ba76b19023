# SPDX-License-Identifier: GPL-2.0
"""Runs the parts that are named, or all, in one set of guests."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from vm.guest import accelerator
from vm.image import BUILD, get_kernel, get_programs

from . import gates, holding, locking, log, report
from .rig import Rig

PARTS = {part.__name__: part for part in (
    locking.latency, locking.sharing, locking.voters, locking.power_cut, log.log,
    holding.mass_takeover, holding.scale, holding.endurance)}


def isolate() -> None:
    """The bridge and its taps live in a network namespace that goes with this process."""
    if os.environ.get("BENCH_ISOLATED"):
        return
    get_kernel("stock")
    get_programs("peers")
    os.execvpe("unshare", ["unshare", "--net", *["--map-root-user"] * bool(os.geteuid()),
                           *sys.orig_argv], {**os.environ, "BENCH_ISOLATED": "1"})


def keep_awake() -> None:
    """Waking an idle processor can take longer than all that is measured, above all in a VM."""
    for cpu in os.sched_getaffinity(0):
        subprocess.Popen(["setpriv", "--pdeathsig", "KILL", "taskset", "-c", str(cpu),
                          "chrt", "--idle", "0", "sh", "-c", "while :; do :; done"])


def stolen() -> float:
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def measure(names: list[str]) -> None:
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    with tempfile.TemporaryDirectory(dir=BUILD) as directory, Rig(Path(directory)) as rig:
        print(f"Three guests, each with one CPU and Linux {rig.image.release}; "
              f"{accelerator()[1]} on {len(processor)} x {processor[0]}", flush=True)
        rig.revive()
        for name in names:
            start, before = time.monotonic(), stolen()
            PARTS[name](rig)
            share = (stolen() - before) / (time.monotonic() - start) / len(processor)
            print(f"  ({name}: a hypervisor took {share:.0%} of this machine's time)", flush=True)
    groups = [locking.ACQUIRE, locking.KILL, locking.POWER_CUT]
    if all(group in report.medians for group in groups):
        report.chart(BUILD / "bench/chart.svg", groups)
        print("\nThe chart is build/bench/chart.svg.")


def main() -> None:
    known = [*PARTS, "gates"]
    wanted = sys.argv[1:] or known
    if not set(wanted) <= set(known):
        sys.exit(f"the parts are: {' '.join(known)}")
    isolate()
    keep_awake()
    if names := [name for name in wanted if name in PARTS]:
        measure(names)
    if "gates" in wanted:
        gates.main()


main()
