# SPDX-License-Identifier: GPL-2.0
"""
Run the suites of a tier, or those whose names match the shell patterns given, and end
with the count. suites.py says which there are.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import in_guest
from results import Results
from suites import HERE, KERNELS, TIERS, TREE, Suite, every_suite, matching, up_to

PYTHON = "/usr/bin/python3"  # the one that Debian's packages are for
# An emulated guest takes one core, however many CPUs it has. So many run side by side.
ABREAST = 2


class Run:
    def __init__(self, suites: Sequence[Suite]) -> None:
        self.suites, self.results = suites, Results()

    def of(self, *places: str) -> list[Suite]:
        return [suite for suite in self.suites if suite.place in places]

    def guarded(self, what: str, job: Callable[..., None], *args: Any) -> None:
        try:
            job(*args)
        except Exception:
            self.results.check(f"{what}: the suites ran", traceback.format_exc())

    def start(self, what: str, job: Callable[..., None], *args: Any) -> threading.Thread:
        thread = threading.Thread(target=self.guarded, args=(what, job, *args), daemon=True)
        thread.start()
        return thread

    def on_host(self, folder: str, nice: int = 0) -> None:
        for suite in self.of(folder):
            start = time.monotonic()
            child = subprocess.run(["nice", f"-n{nice}", PYTHON, "-B", str(suite.file)], text=True,
                                   errors="replace", stdout=subprocess.PIPE,
                                   stderr=subprocess.STDOUT,
                                   env=dict(os.environ, PYTHONPATH=str(HERE)))
            self.results.suite(str(suite), child.stdout, child.returncode, time.monotonic() - start)

    def on_kernels(self) -> None:
        plans: deque[in_guest.Plan] = deque()

        def prepare(kernel: str) -> None:
            plans.extend(in_guest.prepare(kernel, self.of(kernel)))

        def work() -> None:
            with contextlib.suppress(IndexError):
                while plan := plans.popleft():
                    self.guarded(plan.name, in_guest.run, plan, self.results)

        for kernel in filter(self.of, KERNELS):
            self.guarded(kernel, prepare, kernel)
        for worker in [self.start("the kernels", work) for _ in range(ABREAST)]:
            worker.join()

    def run(self) -> int:
        # What needs no guest takes the CPU time that the guests leave.
        nice = 19 if self.of("cluster", *KERNELS) else 0
        beside = [self.start(folder, self.on_host, folder, nice) for folder in ("host", "model")]
        self.on_kernels()
        self.start("cluster", self.on_host, "cluster").join()
        for thread in beside:
            thread.join()
        return self.results.finish()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tier", choices=TIERS, default="test")
    parser.add_argument("--after", choices=TIERS, help="leave out what this tier runs")
    parser.add_argument("--list", action="store_true", help="print the suites and their tiers")
    parser.add_argument("patterns", nargs="*", metavar="PATTERN")
    options = parser.parse_args()

    if TREE and not options.patterns and options.tier == "test":
        options.patterns = ["tree/*"]
    suites = [] if options.patterns else [suite for suite in every_suite()
                                          if suite.tier in up_to(options.tier)]
    for pattern in options.patterns:
        if not (found := matching(pattern, options.tier)):
            parser.error(f"no suite matches '{pattern}'; --tier all --list names them")
        suites += [suite for suite in found if suite not in suites]
    if options.after:
        suites = [suite for suite in suites if suite.tier not in up_to(options.after)]
    if options.list:
        print("\n".join(f"{suite.tier:6}{suite}" for suite in suites))
        return 0

    # .ci/run sets it for `make test` too, so that no suite has to run again in a longer form.
    os.environ.setdefault("KLEASE_TIER", options.tier)
    os.chdir(HERE.parent)
    return Run(suites).run()


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
