# SPDX-License-Identifier: GPL-2.0
"""
Break one safety check at a time, in a copy of the source, and require the test
that guards it to fail. Arguments are shell patterns for the tests' names.
"""

import fnmatch
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from run import HERE, Run, in_guest
from vm.guest import Guest
from vm.image import LOAD_ALL, TOP, Image


class Mutant(NamedTuple):
    suite: str
    test: str
    file: str
    old: str
    new: str


def read_mutants() -> Iterator[Mutant]:
    """Blocks of mutants.txt: "SUITE TEST FILE", then "-" and "+" lines."""
    for block in re.findall(r"(?m)^(\w\S+) (\S+) (\S+)\n-(.*)\n\+(.*)$",
                            (HERE / "mutants.txt").read_text()):
        yield Mutant(*block)


@contextmanager
def applied(mutant: Mutant, source: Path) -> Iterator[None]:
    file = source / mutant.file
    text = file.read_text()
    if text.count(mutant.old) != 1:
        sys.exit(f"{mutant.file} does not have `{mutant.old}` exactly once")
    file.write_text(text.replace(mutant.old, mutant.new))
    yield
    file.write_text(text)


def judge(run: Run, mutant: Mutant, ktap: str) -> None:
    caught = re.search(rf"(?m)^ *not ok \d+ (\w+\.)?{mutant.test}\b", ktap)
    run.check(f"{mutant.suite}: {mutant.test} notices `{mutant.old}`",
              "" if caught else f"it did not:\n{ktap}")


def in_one_guest(run: Run, kernel: str, mutants: list[Mutant], source: Path) -> None:
    if not mutants:
        return
    for index, mutant in enumerate(mutants):
        with applied(mutant, source):
            image = Image(kernel, source)
        (source / str(index)).mkdir(exist_ok=True)
        for module in image.out.rglob("*.ko"):
            shutil.copy(module, source / str(index))

    with Guest("mutants", image, cpus=2, memory=2048) as guest:
        for index, mutant in enumerate(mutants):
            suite = mutant.suite.split("/")[1]
            guest.run(f"cp {source}/{index}/*.ko /run/klease/modules && {LOAD_ALL}", 600)
            judge(run, mutant, guest.attempt(in_guest(image, mutant.test)[suite], 600)[1])
            # What the mutant let live, in the guest, would pin the module.
            guest.run("kill -KILL -1; dmsetup remove_all; for try in $(seq 60); do "
                      "rmmod $(ls /sys/module/klease/holders) klease && exit; "
                      "sleep 0.5; done; false")


def main() -> int:
    run = Run([])
    mutants = [mutant for mutant in read_mutants()
               if any(fnmatch.fnmatch(mutant.test, pattern) for pattern in sys.argv[1:] or ["*"])]
    with tempfile.TemporaryDirectory() as directory:
        source = Path(directory)
        for part in ("kmod", "uapi", "scripts"):
            shutil.copytree(TOP / part, source / part)
        shutil.copy(TOP / "Kbuild", source)

        for kernel in ("debug", "6.12"):
            in_one_guest(run, kernel, [m for m in mutants if m.suite.startswith(kernel)], source)
        for mutant in [m for m in mutants if m.suite.startswith("cluster/")]:
            script = HERE / (mutant.suite.replace("/", "/test_") + ".py")
            env = dict(os.environ, PYTHONPATH=str(HERE), KLEASE_SOURCE=directory,
                       KLEASE_ONLY=f"^test_{mutant.test}$")
            with applied(mutant, source):
                judge(run, mutant, subprocess.run([sys.executable, "-B", script], env=env,
                                                  text=True, stdout=subprocess.PIPE).stdout)
    return run.finish()


if __name__ == "__main__":
    sys.exit(main())
