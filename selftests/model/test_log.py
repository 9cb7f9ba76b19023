# SPDX-License-Identifier: GPL-2.0
"""The core of klease-log under its simulator: clean, repeatable, and able to fail."""

import ktap
from tooling import FULL, HERE, build, must, note, run

# What each weakening may be caught by.
CAUGHT_BY = {
    "SkipRecovery": "Agreement ReadsAreCurrent",
    "ReadyEarly": "ReadsAreCurrent Agreement AppearsOnce",
    "AcceptAnyBallot": "Agreement AppliedImpliesChosen",
    "BlankVotes": "Agreement ReadsAreCurrent",
    "NothingIsVoid": "NumbersAreDense AppearsOnce",
    "NoDeduplication": "AppearsOnce",
    "UnconfirmedRead": "ReadsAreCurrent",
}


def simulator(*weakenings):
    return build("log-sim", (HERE / "log-sim.c",), weakenings, home="userspace/log")


def test_clean():
    out = must(simulator(), "1", str(3 * 10**8 if FULL else 10**7))
    note(out)
    assert all(map(int, out.split()[1::2])), "something never happened"


def test_a_seed_replays_exactly():
    first, again, other = (must(simulator(), seed, "1") for seed in "778")
    assert first == again != other


def catches(weakening):
    out = run(simulator(weakening), "1", str(10**8)).stdout
    assert out.split()[-1] in CAUGHT_BY[weakening].split(), out
    note(f"{weakening}: {out}")


ktap.main({**globals(), **{f"test_catches_{name}": lambda name=name: catches(name)
                           for name in CAUGHT_BY}})
