# SPDX-License-Identifier: GPL-2.0
"""The seeded simulator: clean on the core, repeatable, and able to fail."""

import re
import time

import ktap
from tooling import (FULL, HERE, NODES, OUT, QUICK, SIMULATOR, TOP, build, link, must, note, run)

# The release whose changes of voters could give two owners.
HOLED = "7a556dc"


def simulator(*weakenings):
    return build("sim", SIMULATOR, weakenings)


def totals_of(*args):
    words = must(simulator(), *map(str, args)).split()
    return dict(zip(words[::2], map(int, words[1::2])))


def test_clean():
    simulator()
    start = time.monotonic()
    totals = totals_of(1, 10**9 if FULL else 5 * 10**6 if QUICK else 3 * 10**7)
    note(f"{totals}; {totals['steps'] / (time.monotonic() - start) / 1e6:.1f} million a second")
    assert totals["tenures"] > totals["losses"] > totals["seeds"] and totals["crashes"]
    assert all(totals[name] for name in ("changes", "refusals", "torn", "wipes", "revocations"))
    assert totals["unmarked"] < totals["tenures"] / 500


def test_200_non_voters():
    assert totals_of(1, 10**8 if FULL else 1, 200)["tenures"] > 200
    few, many = (totals_of(1, 1, count, "calm") for count in (2, 200))
    costs = [totals["records"] / totals["grants"] for totals in (few, many)]
    note("records for each grant, with 2 and 200 non-voters: {:.1f}, {:.1f}".format(*costs))
    assert many["grants"] > 100 and costs[1] < 1.1 * costs[0]


def clean_with_sanitizers():
    must(build("sim-checked", ("-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all",
                               *SIMULATOR)), "1000000", str(2 * 10**7 if FULL else 10**6),
         ASAN_OPTIONS="detect_leaks=0")


def test_a_seed_replays_exactly():
    first, again, other = (must(simulator(), seed, "1", TRACE="1") for seed in "778")
    assert first == again != other and first.count("\n") > 100


def catches(weakening, what):
    out = run(simulator(weakening), "1", str(3 * 10**8)).stdout
    assert what in out, out
    note(f"{weakening}: {out.splitlines()[0]}")
    assert run(simulator(weakening), out.split()[1], "1").stdout == out


def finds_the_hole_of_0_2_1():
    """
    Two nodes have started within opposite changes, taken each other for nodes that had
    started afresh, and so both completed. Other ways to two owners do not count.
    """
    old = OUT / HOLED
    old.mkdir(exist_ok=True)
    must("sh", "-c", 'git -C "$0" archive "$1" kmod/core | tar -xC "$2"', TOP, HOLED, old)
    program = link("sim-0.2.1", old / "kmod", (
        f"-I{HERE}/sim/0.2.1", f"-I{HERE}/sim", *NODES, HERE / "sim/main.c",
        HERE / "sim/operator.c", HERE / "sim/0.2.1/machine.c"))
    seed = 1
    while seed < 20000:
        out = run(program, str(seed), str(10**8), TWO_FILES="1").stdout
        assert out.startswith("seed "), out
        seed = int(out.split()[1]) + 1
        files = re.findall(r"node [12]: file (\w+), stage 0, epoch 1, started within", out)
        if "two owners" in out and len(set(files)) == 2:
            note(out)
            return
    raise AssertionError("it was not found")


CAUGHT = {"NoTurns": "starves", "NoMark": "tokens out of order",
          "OverWhileLive": "a revoked tenure goes on"}
if not QUICK:
    CAUGHT |= {"ExclusionWithoutDrift": "two owners", "AnyNumber": "seed ",
               "OverwriteGoodCopy": "corrupt"}
    test_finds_the_hole_of_0_2_1 = finds_the_hole_of_0_2_1
    test_clean_with_sanitizers = clean_with_sanitizers
if FULL:
    CAUGHT |= {"QuarantineWithoutDrift": "two owners"}

ktap.main({**globals(), **{f"test_catches_{name}": lambda name=name: catches(name, CAUGHT[name])
                           for name in CAUGHT}})
