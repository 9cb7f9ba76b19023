# SPDX-License-Identifier: GPL-2.0
"""The seeded simulator: clean on the core, repeatable, and able to fail."""

import time

import ktap
from tooling import FULL, HERE, build, must, note, run

SOURCES = tuple(sorted(HERE.glob("sim/*.c")))


def simulator(*weakenings):
    return build("sim", ("-flto", *SOURCES), weakenings)


def totals_of(*args):
    words = must(simulator(), *map(str, args)).split()
    return dict(zip(words[::2], map(int, words[1::2])))


def test_clean():
    simulator()
    start = time.monotonic()
    totals = totals_of(1, 10**9 if FULL else 2 * 10**7)
    note(f"{totals}; {totals['steps'] / (time.monotonic() - start) / 1e6:.1f} million a second")
    assert totals["tenures"] > totals["losses"] > totals["seeds"] and totals["crashes"]
    assert totals["changes"] and totals["refusals"]


def test_200_non_voters():
    assert totals_of(1, 10**8 if FULL else 1, 200)["tenures"] > 200
    few, many = (totals_of(1, 1, count, "calm") for count in (2, 200))
    costs = [totals["records"] / totals["grants"] for totals in (few, many)]
    note("records for each grant, with 2 and 200 non-voters: {:.1f}, {:.1f}".format(*costs))
    assert many["grants"] > 100 and costs[1] < 1.1 * costs[0]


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
