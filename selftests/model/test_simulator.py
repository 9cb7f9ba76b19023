# SPDX-License-Identifier: GPL-2.0
"""The seeded simulator: clean on the core, repeatable, and able to fail."""

import time

import ktap
from tooling import FULL, QUICK, SIMULATOR, build, must, note, run


def simulator(*weakenings):
    return build("sim", SIMULATOR, weakenings)


def totals_of(*args):
    words = must(simulator(), *map(str, args)).split()
    return dict(zip(words[::2], map(int, words[1::2])))


def test_clean():
    simulator()
    start = time.monotonic()
    totals = totals_of(1, 10**9 if FULL else 10**7 if QUICK else 3 * 10**7)
    note(f"{totals}; {totals['steps'] / (time.monotonic() - start) / 1e6:.1f} million a second")
    assert totals["tenures"] > totals["losses"] > totals["seeds"] and totals["crashes"]
    assert all(totals[name] for name in ("changes", "torn", "wipes", "revocations", "reinstalls",
                                         "restores", "clones", "recoveries"))
    assert totals["excused"] < totals["seeds"] / 20


def test_clean_through_many_slips():
    out = must(simulator(), "1", str(3 * 10**8 if FULL else 10**6 if QUICK else 10**7), SLIPS="1")
    note(out)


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
    """A seed that fails in another way does not count."""
    seed, out, env = 0, "", {"SLIPS": "1"} if weakening in BY_SLIPS else {}
    while what not in out:
        out = run(simulator(weakening), str(seed + 1), str(3 * 10**8), **env).stdout
        assert out.startswith("seed ") and (seed := int(out.split()[1])) < 20000, out
    note(f"{weakening}: {out.splitlines()[0]}")
    assert run(simulator(weakening), str(seed), "1", **env).stdout == out


# The simulator catches these only when the operator makes mistakes.
BY_SLIPS = {"DeafToStrangers": "two owners", "MajorityFounds": "two owners",
            "JoinerNotNeeded": "two owners", "NewRunCounts": "two owners",
            "RecoverByOwnTtl": "two owners", "RecoverFromOwnCounter": "tokens out of order",
            "OnlyNearFiles": "does not end"}
CAUGHT = {"NoTurns": "starves", "NoHighWater": "tokens out of order",
          "OverWhileLive": "a revoked tenure goes on"}
if not QUICK:
    CAUGHT |= {"ExclusionWithoutDrift": "two owners", "AnyNumber": "seed ",
               "OverwriteGoodCopy": "corrupt", **BY_SLIPS}
    test_clean_with_sanitizers = clean_with_sanitizers
if FULL:
    CAUGHT |= {"QuarantineWithoutDrift": "two owners"}

ktap.main({**globals(), **{f"test_catches_{name}": lambda name=name: catches(name, CAUGHT[name])
                           for name in CAUGHT}})
