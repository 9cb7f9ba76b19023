# SPDX-License-Identifier: GPL-2.0
"""The seeded simulator: clean on the core, repeatable, and able to fail."""

import time

import ktap
from tooling import FULL, HERE, build, must, note, run

SOURCES = tuple(sorted(HERE.glob("sim/*.c")))


def simulator(*weakenings):
    return build("sim", ("-flto", *SOURCES), weakenings)


def test_clean():
    program, start = simulator(), time.monotonic()
    words = must(program, "1", str(10**9 if FULL else 2 * 10**7)).split()
    totals = dict(zip(words[::2], map(int, words[1::2])))
    seconds = time.monotonic() - start
    note(f"{' '.join(words)}; {totals['steps'] / seconds / 1e6:.1f} million steps a second")
    assert totals["tenures"] > totals["losses"] > totals["seeds"] and totals["crashes"]


def test_clean_with_sanitizers():
    must(build("sim-checked", ("-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all",
                               *SOURCES)), "1000000", str(2 * 10**7 if FULL else 10**6),
         ASAN_OPTIONS="detect_leaks=0")


def test_a_seed_replays_exactly():
    first, again, other = (must(simulator(), seed, "1", TRACE="1") for seed in "778")
    assert first == again != other and first.count("\n") > 100


def catches(weakening, what):
    out = run(simulator(weakening), "1", str(3 * 10**8)).stdout
    assert what in out, out
    note(f"{weakening}: {out}")
    assert run(simulator(weakening), out.split()[1], "1").stdout == out


def test_catches_exclusion_without_drift():
    catches("ExclusionWithoutDrift", "two owners")


def test_catches_starvation():
    catches("NoTurns", "starves")


if FULL:
    def test_catches_quarantine_without_drift():
        catches("QuarantineWithoutDrift", "two owners")


ktap.main(globals())
