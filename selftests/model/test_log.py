# SPDX-License-Identifier: GPL-2.0
"""The core of klease-log under its simulator: clean, repeatable, and able to fail."""

import re

import ktap
from tooling import FULL, HERE, build, must, note, run

LOSS = "NoChosenEntryIsLost Agreement AppliedImpliesChosen"
# What each weakening may be caught by, under random faults.
CAUGHT_BY = {
    "SkipRecovery": f"{LOSS} ReadsAreCurrent",
    "ReadyEarly": f"{LOSS} ReadsAreCurrent AppearsOnce",
    "AcceptAnyBallot": LOSS,
    "BlankVotes": f"{LOSS} ReadsAreCurrent",
    "NothingIsVoid": "NumbersAreDense AppearsOnce",
    "NoDeduplication": "AppearsOnce",
    "UnconfirmedRead": "ReadsAreCurrent",
    "OldMembersChoose": LOSS,
    "TwoChangesAtOnce": "OneMemberAtATime",
    "JoinAtOnce": "CaughtUpBeforeItCounts",
    "BlankPromiseCounts": LOSS,
    "BaseLacksMembers": f"{LOSS} Progress OneMemberAtATime",
    "NobodyTeaches": "Progress",
    "TwoNeedBoth": "Progress",
    "AnyTokenWrites": "LowerTokensAreRefused",
    "FenceIgnoresUnchosen": "LowerTokensAreRefused",
    "TokenGoesWithItsValue": "LowerTokensAreRefused NoHoles",
    "TrimTakesValues": "GetsAreCurrent LowerTokensAreRefused",
    "GetWhileCatchingUp": "GetsAreCurrent",
    "ReplacedPutsStay": "ReplacedPutsGo",
}
STORIES = dict(re.findall(r"(?m)^\[(\w+)\]\n([^[]*)",
                          re.sub(r"(?m)^#.*\n", "", (HERE / "log/stories.txt").read_text())))


def simulator(*weakenings):
    return build("log-sim", tuple(sorted(HERE.glob("log/*.c"))), weakenings, home="userspace/log")


def counts(out):
    return dict(zip(out.split()[::2], map(int, out.split()[1::2])))


def test_clean():
    out = must(simulator(), "1", str(3 * 10**8 if FULL else 10**7))
    note(out)
    seen = counts(out)
    assert seen.pop("beyond_help") < seen["seeds"] / 50, "too few runs were judged for progress"
    assert all(seen.values()), "something never happened"


def test_a_seed_replays_exactly():
    first, again, other = (must(simulator(), seed, "1") for seed in "778")
    assert first == again != other


def catches(weakening):
    story = [STORIES[weakening]] if weakening in STORIES else []
    if story:
        assert not counts(must(simulator(), "1", str(10**6), *story))["beyond_help"]
    out = run(simulator(weakening), "1", str(10**6 if story else 10**8), *story).stdout
    assert out.split()[-1] in CAUGHT_BY.get(weakening, LOSS).split(), out
    note(f"{weakening}: {out}")


ktap.main({**globals(), **{f"test_catches_{name}": lambda name=name: catches(name)
                           for name in (*CAUGHT_BY, *STORIES)}})
