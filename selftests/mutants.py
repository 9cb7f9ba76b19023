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
from pathlib import Path

import in_guest
from patches import Patch, PatchError, read_patches
from results import Results
from suites import HERE, KERNELS, every_suite
from vm.guest import Guest
from vm.image import LOAD_ALL, TOP, Image, output


def judge(results: Results, mutant: Patch, ktap: str) -> None:
    suite, test = mutant.labels
    caught = re.search(rf"(?m)^ *not ok \d+ (\w+\.)?{test}\b", ktap)
    results.check(f"{suite}: {test} notices `{mutant.old}`",
                  "" if caught else f"it did not:\n{ktap}")


def in_one_guest(results: Results, kernel: str, mutants: list[Patch], source: Path) -> None:
    kunit = any(mutant.labels[0].endswith("/kunit") for mutant in mutants)
    for index, mutant in enumerate(mutants):
        with mutant.applied(source / mutant.file):
            image = Image(kernel, source, kunit=kunit, aids=in_guest.AIDS)
        (source / str(index)).mkdir(exist_ok=True)
        for module in image.out.rglob("*.ko"):
            shutil.copy(module, source / str(index))

    with Guest("mutants", image, cpus=2, memory=2048) as guest:
        for index, mutant in enumerate(mutants):
            suite, test = mutant.labels
            guest.run(f"cp {source}/{index}/*.ko /run/klease/modules && {LOAD_ALL}", 600)
            command = in_guest.command(suite.split("/")[1], test)
            judge(results, mutant, guest.attempt(command, 600)[1])
            # What the mutant let live, in the guest, would pin the module.
            guest.run(f"kill -KILL -1; dmsetup remove_all; {in_guest.UNLOAD_ALL}")


def by_script(results: Results, mutant: Patch, source: Path) -> None:
    """The copy runs its own suite, so the mutant may be in any program."""
    suite, test = mutant.labels
    file = next(known.file for known in every_suite() if str(known) == suite and known.file)
    env = dict(os.environ, PYTHONPATH=str(source / HERE.name), KLEASE_ONLY=f"^{test}$")
    with mutant.applied(source / mutant.file):
        output("make", "-s", f"-j{os.cpu_count()}", "-C", source, "userspace", "guest-tools")
        judge(results, mutant, subprocess.run(
            [sys.executable, "-B", file.relative_to(TOP)], cwd=source, env=env, text=True,
            stdout=subprocess.PIPE).stdout)


def main() -> int:
    results = Results()
    places: dict[str, list[Patch]] = {}
    for mutant in read_patches(HERE / "mutants.txt"):
        suite, test = mutant.labels
        if any(fnmatch.fnmatch(test, pattern) for pattern in sys.argv[1:] or ["*"]):
            places.setdefault(suite.split("/")[0], []).append(mutant)

    with tempfile.TemporaryDirectory() as directory:
        source = Path(directory)
        shutil.copytree(TOP, source, symlinks=True, dirs_exist_ok=True,
                        ignore=shutil.ignore_patterns(".git", "build"))

        for place, mutants in places.items():
            if place in KERNELS:
                in_one_guest(results, place, mutants, source)
            else:
                for mutant in mutants:
                    by_script(results, mutant, source)
    return results.finish()


if __name__ == "__main__":
    try:
        sys.exit(main())
    except PatchError as error:
        sys.exit(str(error))
