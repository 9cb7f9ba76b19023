# SPDX-License-Identifier: GPL-2.0
"""
Flips and drops each condition of the pure code in turn. A mutant must fail a test, crash or
hang, or else have its reason in survivors.txt.

A guard is dropped in both ways: made true, and made false. An operand of && is made true, and
one of || false. The condition is still evaluated, for its side effects.

The code is compiled once, with a switch at each condition. A mutant meets only the tests in
which its condition took a value that it changes, the cheapest first.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
from collections import Counter
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

import conditions
import tooling
import units
from tooling import CFLAGS, HERE, OUT, PURE, TOP, compile_once

WORK = OUT / "mutate"
SURVIVORS = HERE / "survivors.txt"
UNEXPLAINED = OUT / "unexplained.txt"
SWITCHES = ("-Wno-parentheses", f"-include{HERE}/mutant.h",)
# What false and true become.
TABLES = {"flipped": (1, 0), "true": (1, 1), "false": (0, 0)}
DROPS = {"&&": ("true",), "||": ("false",)}
STORY_SEEDS = 2
SIMULATIONS = ((1, 100000), (1000, 300000))
AGREEMENT = "rounds=1 stale=0 wipes=1"


class Mutant(NamedTuple):
    file: str
    function: str
    how: str
    text: str
    site: int

    def __str__(self) -> str:
        return f"{self.file} {self.function} {self.how}: {self.text}"


class Test(NamedTuple):
    kind: str
    command: tuple[str | Path, ...]
    script: Path = Path(os.devnull)

    def passes(self, **env: str) -> bool:
        with self.script.open() as script:
            child = subprocess.run(
                self.command, stdin=script, stdout=subprocess.PIPE if self.kind == "search" else
                subprocess.DEVNULL, stderr=subprocess.DEVNULL, cwd=WORK,
                env={"ASAN_OPTIONS": "detect_leaks=0:symbolize=0", "MODEL": AGREEMENT, **env})
        # Spin exits with 0 whatever it finds.
        return not child.returncode and (self.kind != "search" or b"errors: 0" in child.stdout)


class Killer(NamedTuple):
    seconds: float
    test: Test
    seen: bytes

    def kills(self, mutant: Mutant) -> bool:
        table = TABLES[mutant.how]
        if not any(self.seen[2 * mutant.site + value] and table[value] != value
                   for value in (0, 1)):
            return False
        limit = int((0.05 + 10 * self.seconds) * 1e6)
        return not self.test.passes(MUTANT=f"{mutant.site} {table[0] | table[1] << 1} {limit}")


def cpu_seconds() -> float:
    return sum(sum(resource.getrusage(who)[:2])
               for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))


def instrument() -> list[Mutant]:
    """Writes the pure code to WORK, with its switches."""
    shutil.rmtree(WORK, ignore_errors=True)
    mutants, site = [], 0
    for path in sorted(path for layer in PURE for path in TOP.glob(f"kmod/{layer}/*.[ch]")):
        file, source = f"{path.parent.name}/{path.name}", path.read_text()
        before, after = [""] * len(source), [""] * len(source)
        for found in conditions.find(source):
            keep = found.role == "?:"
            before[found.start] += f"mutant({site}, {'mutant_kept = ' * keep}("
            after[found.end - 1] += "))"
            if keep:
                after[source.index("?", found.end)] += " mutant_kept "
            mutants += [Mutant(file, found.function, how, found.text, site)
                        for how in ("flipped", *DROPS.get(found.role, ("true", "false")))]
            site += 1
        (WORK / file).parent.mkdir(parents=True, exist_ok=True)
        (WORK / file).write_text("".join(map("".join, zip(before, source, after))))
    return mutants


def objects(*flags: str) -> list[Path]:
    options = (*CFLAGS, "-g0", "-w", f"-I{WORK}", *SWITCHES, *flags)
    return [compile_once("gcc", options, file)
            for file in (*sorted(WORK.glob("*/*.c")), HERE / "mutant.c")]


def tests() -> list[Test]:
    """
    The checkers get the headers as shipped, so that no mutant changes its own judge. KUnit
    calls their inline functions to test them, and so gets the switches.
    """
    def link(name: str, *sources: str | Path, root: Path = TOP / "kmod") -> Path:
        return tooling.link(f"mutate/{name}", root, sources, layers=())

    pure = objects("-O1")
    plain = link("units", *SWITCHES, *units.sources(), *pure, root=WORK)
    checked = link("checked", *units.SANITIZERS, *units.sources(),
                   *objects("-O0", *units.SANITIZERS))
    scenario = link("scenario", "-O0", HERE / "scenario.c", *tooling.WORLD, *pure)
    story = link("story", *tooling.STORY, *pure)
    sim = link("sim", *tooling.SIMULATOR, *pure)
    pan = link("pan", tooling.verifier("DFS"), HERE / "agreement.c", *pure)
    return [
        *(Test(kind, (program, suite)) for suite in units.suites(plain)
          for kind, program in (("KUnit", plain), ("KUnit with sanitizers", checked))),
        *(Test("scenarios", (scenario,), path) for path in sorted(HERE.glob("scenarios/*.txt"))),
        *(Test("stories", (story, str(STORY_SEEDS)), path)
          for path in sorted(HERE.glob("stories/*.txt"))),
        *(Test("simulator", (sim, str(seed), str(steps))) for seed, steps in SIMULATIONS),
        Test("search", (pan, "-w16", "-m10000", "-n")),
    ]


def measure(test: Test) -> Killer:
    start = cpu_seconds()
    if not test.passes(SEEN=str(WORK / "seen")):
        sys.exit(f"fails with no mutant: {' '.join(map(str, test.command))} <{test.script}")
    return Killer(cpu_seconds() - start, test, (WORK / "seen").read_bytes())


def explained() -> set[str]:
    """A paragraph is mutants, one on each line, and then their reason, indented."""
    names = set()
    for paragraph in SURVIVORS.read_text().split("\n\n"):
        lines = [line for line in paragraph.splitlines() if not line.startswith("#")]
        if lines and not lines[-1].startswith("\t"):
            sys.exit(f"{SURVIVORS.name} gives no reason for {lines[-1]}")
        names |= {line for line in lines if not line.startswith("\t")}
    return names


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="such as link.c or 'core/*'; all by default")
    parser.add_argument("--again", action="store_true",
                        help="only the mutants that the last run left unexplained")
    args = parser.parse_args()

    def wanted(name: str) -> bool:
        file = name.split()[0]
        return (not args.files or any(fnmatch(f"kmod/{file}", f"*/{pattern.removeprefix('kmod/')}")
                                      for pattern in args.files)) and (last is None or name in last)

    os.nice(19)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    last = set(UNEXPLAINED.read_text().splitlines()) if args.again else None
    reasons = set(filter(wanted, explained()))
    mutants = [mutant for mutant in instrument() if wanted(str(mutant))]
    if not mutants:
        sys.exit("no mutant is selected")
    killers = sorted(map(measure, tests()), key=lambda killer: killer.seconds)
    print(f"{len(killers)} tests, which take {sum(k.seconds for k in killers):.2f} s", flush=True)

    kills: Counter[str] = Counter()
    alive = []
    for mutant in mutants:
        killer = next((killer for killer in killers if killer.kills(mutant)), None)
        if killer:
            kills[killer.test.kind] += 1
            continue
        alive.append(str(mutant))
        if str(mutant) not in reasons:
            print(f"survives: {mutant}", flush=True)

    unexplained = [name for name in alive if name not in reasons]
    needless = sorted(reasons.difference(alive))
    UNEXPLAINED.write_text("".join(f"{name}\n" for name in unexplained))
    for name in needless:
        print(f"needs no explanation: {name}")
    print("killed by", ", ".join(f"{kind} {count}" for kind, count in kills.most_common()))
    print(f"{len({mutant.site for mutant in mutants})} conditions, {len(mutants)} mutants: "
          f"{kills.total()} killed, {len(alive) - len(unexplained)} explained, "
          f"{len(unexplained)} unexplained; {len(needless)} needless explanations; "
          f"{cpu_seconds():.0f} s of CPU")
    return bool(unexplained or needless)


if __name__ == "__main__":
    sys.exit(main())
