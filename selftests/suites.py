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
KERNELS = ("6.1", "6.12", "debug", "kcsan", "rt", *TREE)

ON_6_1 = "device device32 library cli netlink datagrams clusters disks packets machine revoke"
# Those in which several CPUs meet in the modules.
CONCURRENT = ("device library shaker clusters disks packets reload membership topology checkers "
              "services floating storage revoke thirty")

# The first line that has a suite gives its tier. A tier includes those before it in TIERS.
TABLE = (
    ("ci", "host", "install packages log_clients log_peers log_store"),
    ("check", "host", "*"),
    ("check", "model", "units scenarios stories simulator"),
    ("ci", "model", "*"),
    ("test", "cluster", "demo"),
    ("ci", "cluster", "*"),
    ("test", "6.1", ON_6_1),
    ("all", "6.12", ON_6_1),
    ("ci", "6.12", "bypass"),
    ("test", "6.12", "*"),
    ("ci", "debug", "kunit kunit-api device library shaker datagrams machine checkers"),
    ("all", "*", "*"),
)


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
    def tier(self) -> str:
        if self.long:
            return "all"
        return next(tier for tier, place, names in TABLE if fnmatch(self.place, place)
                    and any(fnmatch(self.name, name) for name in names.split()))


def on_kernel(kernel: str) -> list[Suite]:
    instrumented = kernel in ("debug", "kcsan")
    files = [*HERE.glob("kselftest/*.c"),
             *(file for file in HERE.glob("kselftest/*.py") if "ktap.main" in file.read_text())]
    suites = [Suite(kernel, file.stem.removeprefix("long_"), file) for file in sorted(files)
              if file.stem not in (("long_hundred", "bypass") if instrumented else ("shaker",))]
    suites.append(Suite(kernel, "device32"))
    # KUnit is built from the source of 6.12, and the tests of the API count locks with lockdep.
    if kernel in ("6.12", "debug"):
        suites.append(Suite(kernel, "kunit"))
    if kernel == "debug":
        suites.append(Suite(kernel, "kunit-api"))
    if instrumented:
        suites.append(Suite(kernel, "checkers"))
    return [suite for suite in suites if kernel != "kcsan" or suite.name in CONCURRENT.split()]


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
