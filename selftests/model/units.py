# SPDX-License-Identifier: GPL-2.0
"""What goes into a host program that has the KUnit tests of the pure code."""

import re
from pathlib import Path

from tooling import HERE, TOP, must

SANITIZERS = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all")


def sources() -> tuple[str | Path, ...]:
    """The files of klease-kunit.ko, with the warnings that the kernel turns off."""
    tests = TOP / "kmod/tests"
    lines = re.findall(r"(?m)^klease-kunit-y .= (.*)", (tests / "Kbuild").read_text())
    names = [name for line in lines for name in line.split() if name != "under-test.o"]
    return ("-O0", "-Werror", "-Wno-sign-compare", "-Wno-pointer-sign",
            "-Wno-missing-field-initializers", HERE / "kunit/main.c",
            *((tests / name).with_suffix(".c") for name in names))


def suites(program: Path) -> list[str]:
    return sorted({line.split()[0] for line in must(program).splitlines()})
