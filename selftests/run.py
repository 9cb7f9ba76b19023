# SPDX-License-Identifier: GPL-2.0
"""
Run the suites of a tier, or those whose names match the shell patterns given, and end
with the count. suites.py says which there are.
"""

import argparse
import functools
import os
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path

import in_guest
import jobs
from results import Results
from suites import HERE, KERNELS, TIERS, TREE, Suite, every_suite, matching, rank, up_to

PYTHON = "/usr/bin/python3"  # the one that Debian's packages are for
# More guests than these cores can run would not fit the memory of a laptop.
CORES = min(len(os.sched_getaffinity(0)), 4)


class Run:
    def __init__(self, suites: Sequence[Suite], record: Path | None) -> None:
        self.results = Results(record)
        self.suites = [suite for suite in suites if not self.results.recall(str(suite))]

    def guarded(self, what: str, work: Callable[[], None]) -> None:
        try:
            work()
        except Exception:
            self.results.check(f"{what}: the suites ran", traceback.format_exc())

    def job(self, name: str, cores: int, work: Callable[[], None]) -> jobs.Job:
        return jobs.Job(name, cores, functools.partial(self.guarded, name, work))

    def on_host(self, suite: Suite) -> None:
        start = time.monotonic()
        with subprocess.Popen(["nice", f"-n{19 * suite.only_computes}", PYTHON, "-B",
                               str(suite.file)], stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                              env=dict(os.environ, PYTHONPATH=str(HERE),
                                       KLEASE_SUITE=str(suite))) as child:
            assert child.stdout
            ktap = child.stdout.read().decode(errors="replace")
            _, status, usage = os.wait4(child.pid, 0)
        took = f"{time.monotonic() - start:.0f} s, {usage.ru_utime + usage.ru_stime:.0f} s of CPU"
        self.results.remember(str(suite), self.results.suite(
            str(suite), ktap, os.waitstatus_to_exitcode(status), took))

    def scripts(self, wanted: Callable[[Suite], bool]) -> list[jobs.Job]:
        return [self.job(str(suite), suite.cores, functools.partial(self.on_host, suite))
                for suite in self.suites if suite.place not in KERNELS and wanted(suite)]

    def guests(self) -> list[jobs.Job]:
        plans: list[in_guest.Plan] = []
        for kernel in KERNELS:
            if suites := [suite for suite in self.suites if suite.place == kernel]:
                self.guarded(kernel, lambda: plans.extend(in_guest.prepare(kernel, suites)))
        return [self.job(plan.name, plan.cores, functools.partial(in_guest.run, plan, self.results))
                for plan in plans]

    def run(self) -> int:
        # These take the CPU time that the queue leaves. Those of one folder share their builds.
        beside = [jobs.start(self.scripts(lambda s: s.only_computes and s.place == folder), 1)
                  for folder in ("host", "model")]
        queue = [*self.guests(), *self.scripts(lambda suite: not suite.only_computes)]
        for thread in (jobs.start(sorted(queue, key=lambda job: rank(job.name)), CORES), *beside):
            thread.join()
        return self.results.finish()


def record_of(name: str) -> Path | None:
    """None unless whole suites run on the files of a commit."""
    def git(*args: str) -> str:
        return subprocess.run(["git", *args], capture_output=True, text=True).stdout.strip()

    commit = git("rev-parse", "--verify", "--quiet", "HEAD")
    if not commit or git("status", "--porcelain") or os.environ.get("KLEASE_ONLY") or TREE:
        return None
    return Path("build/passed", commit, name)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tier", choices=TIERS, default="test")
    parser.add_argument("--resume", metavar="NAME",
                        help="leave out what has passed on this commit in a run of that name")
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
    if options.list:
        print("\n".join(f"{suite.tier:6}{suite}" for suite in suites))
        return 0

    os.environ["KLEASE_TIER"] = options.tier
    os.chdir(HERE.parent)
    if any(suite.place == "host" for suite in suites) and subprocess.call(
            ["unshare", "--map-root-user", "--net", "true"]):
        sys.exit("The suites in host/ need user namespaces, which this system does not allow. "
                 "See the sysctl user.max_user_namespaces, or the rules of your container.")
    return Run(suites, options.resume and record_of(options.resume)).run()


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
