# SPDX-License-Identifier: GPL-2.0
"""Which suites there are, and the tier of each. A suite is named PLACE/NAME."""

import os
from collections.abc import Iterator, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
TIERS = ("check", "test", "ci", "all")
FOLDERS = ("host", "model", "cluster")
# "tree" is the kernel that someone has built in KERNEL_TREE.
TREE = ("tree",) if os.environ.get("KERNEL_TREE") else ()
KERNELS = ("stock", "newest", "debug", "kcsan", "rt", "rtlock", *TREE)

ON_STOCK = "device device32 library cli netlink datagrams clusters disks packets machine revoke"
# Those in which several CPUs meet in the modules.
CONCURRENT = ("device library shaker clusters disks packets reload membership topology checkers "
              "services floating storage revoke thirty races")

# Those that bind, signal or gate, which PREEMPT_RT does in other contexts.
SIGNALLING = "device library cli shaker disks packets services stall"
# The kernels that are built from source lack the options or the speed for these.
NEED_MORE = ("long_hundred", "bypass", "stacks")

# The first line that has a suite gives its tier. A tier includes those before it in TIERS.
TABLE = (
    ("ci", "host", "install packages log_clients log_keys log_peers log_store"),
    ("check", "host", "*"),
    ("check", "model", "units scenarios stories simulator"),
    ("ci", "model", "*"),
    ("test", "cluster", "demo"),
    ("ci", "cluster", "*"),
    ("test", "stock", ON_STOCK),
    ("all", "newest", ON_STOCK),
    ("ci", "stock", "stacks"),
    ("all", "newest", "stacks"),
    ("ci", "newest", "bypass edits stall steering supervisor"),
    ("test", "newest", "*"),
    ("ci", "debug", "kunit kunit-api device library shaker datagrams checkers"),
    ("all", "*", "*"),
)

# The queue begins with the longest jobs. A job is a script, or a guest with the name of its kernel.
# The lanes of "newest" need a whole core, so the first jobs beside it are those that leave it one.
LONGEST = ("newest", "cluster/fences", "cluster/guard", "cluster/services", "debug", "stock",
           "cluster/drbd", "cluster/faults", "cluster/log", "cluster/*")
# These have no timeouts to miss, so they can wait for idle cores.
ONLY_COMPUTE = ("model/*", "host/install", "host/layers", "host/packages", "host/rpm")
# Their servers boot systemd side by side.
TWO_CORES = ("cluster/host_recipes", "cluster/pacemaker", "cluster/package_upgrade",
             "cluster/systemd")


def rank(job: str) -> int:
    return next((index for index, name in enumerate(LONGEST) if fnmatch(job, name)), len(LONGEST))


class Suite(NamedTuple):
    place: str  # a folder of scripts that run on the host, or the kernel of a guest
    name: str
    file: Path | None = None

    def __str__(self) -> str:
        return f"{self.place}/{self.name}"

    @property
    def long(self) -> bool:
        return self.file is not None and self.file.name.startswith("long_")

    @property
    def only_computes(self) -> bool:
        return any(fnmatch(str(self), pattern) for pattern in ONLY_COMPUTE)

    @property
    def cores(self) -> int:
        return 2 if str(self) in TWO_CORES else 1

    @property
    def tier(self) -> str:
        if self.long:
            return "all"
        return next(tier for tier, place, names in TABLE if fnmatch(self.place, place)
                    and any(fnmatch(self.name, name) for name in names.split()))


def runs_on(kernel: str, name: str) -> bool:
    if kernel == "kcsan":
        return name in CONCURRENT.split()
    if kernel == "rtlock":
        return name in SIGNALLING.split()
    # Their guests have one CPU.
    return name != "stall" or kernel not in ("stock", "debug")


def on_kernel(kernel: str) -> list[Suite]:
    instrumented = kernel in ("debug", "kcsan", "rtlock")
    files = [*HERE.glob("kselftest/*.c"),
             *(file for file in HERE.glob("kselftest/*.py") if "ktap.main" in file.read_text())]
    suites = [Suite(kernel, file.stem.removeprefix("long_"), file) for file in sorted(files)
              if file.stem not in (NEED_MORE if instrumented else ("long_races",))]
    suites.append(Suite(kernel, "device32"))
    # KUnit is built from the newest source, and the tests of the API count locks with lockdep.
    if kernel in ("newest", "debug"):
        suites.append(Suite(kernel, "kunit"))
    if kernel == "debug":
        suites.append(Suite(kernel, "kunit-api"))
    if instrumented:
        suites += [Suite(kernel, "shaker"), Suite(kernel, "checkers")]
    return [suite for suite in suites if runs_on(kernel, suite.name)]


def every_suite() -> Iterator[Suite]:
    for folder in FOLDERS:
        for prefix in ("test_", "long_"):
            for file in sorted((HERE / folder).glob(f"{prefix}*.py")):
                # No kernel of Debian's has reservations in its NVMe target.
                if TREE or file.name != "long_nvme.py":
                    yield Suite(folder, file.stem.removeprefix(prefix), file)
    for kernel in KERNELS:
        yield from on_kernel(kernel)


def up_to(tier: str) -> Sequence[str]:
    return TIERS[:TIERS.index(tier) + 1]


def matching(pattern: str, tier: str) -> list[Suite]:
    """What CI leaves out must be asked for: by the tier, its kernel, or its whole name."""
    def asked_for(suite: Suite) -> bool:
        if suite.long:
            return pattern == str(suite)
        return pattern.startswith(f"{suite.place}/")

    return [suite for suite in every_suite() if fnmatch(str(suite), pattern)
            and (suite.tier != "all" or tier == "all" or asked_for(suite))]
