# SPDX-License-Identifier: GPL-2.0
"""
The checker must be able to fail. Each case is a search, directed by small
budgets, that must end in two owners. Traces go to build/model/traces.
"""

import ktap
from tooling import FULL, OUT, note, play, search

TWO = "acceptors=2 fast=0"
SWAP = "acceptors=2 list1=1 list2=3 list3=2 ttl=1"
REPLACE = "acceptors=4 list1=7 list2=15 list3=11 ttl=1 laggard=1 split=2"

# The weakenings, the settings, and controls that must find no two owners: one
# of the weakenings alone, or a change to the settings.
CASES = {
    "LateTimer": ("LateTimer Overwrite", f"{TWO} crashes=2", ["LateTimer", "Overwrite"]),
    "StaleOwnerOpen": ("StaleOwnerOpen Overwrite",
                       f"{TWO} attempts=3 ballots=3 abandons=1 crashes=2", ["StaleOwnerOpen"]),
    "OwnerOnlyRelease": ("OwnerOnlyRelease", "split=1 attempts=3 ballots=3 releases=1", []),
    "ScalarQuorumCounting": ("ScalarQuorumCounting", "symmetry=0", []),
    "NodeOwner": ("NodeOwner", "split=1 ttl=1 attempts=3 ballots=3 abandons=1 restarts=1",
                  ["seeded=1"]),
    "ShortQuarantine": ("ShortQuarantine", "crashes=1", []),
    "OverwriteAcrossRenewal": ("Overwrite", "fast=0 ballots=3 crashes=1 renewals=1",
                               ["renewals=0"]),
    "OverwriteAcrossRelease": ("Overwrite",
                               "fast=0 ttl=1 attempts=3 ballots=3 crashes=1 releases=1",
                               ["releases=0"]),
    "LowerAfterAccept": ("LowerAfterAccept", "split=1 attempts=3 ballots=3 releases=1", []),
    "ShortenExclusion": ("ShortenExclusion", "split=1 ttl=1 ttl2=3 ballots=3 renewals=1", []),
    "QuarantineBelowMaxTtl": ("QuarantineBelowMaxTtl", "split=1 ttl=1 ttl2=3 crashes=1", []),
    "ForgetLive": ("ForgetLive", "forgets=1", []),
    "ReleaseWhileHolding": ("ReleaseWhileHolding", "ballots=3 renewals=1 abandons=1", []),
    "AnyBallot": ("AnyBallot", "attempts=3 ballots=3 abandons=1", []),
    "ResendRestartsTimer": ("ResendRestartsTimer", "split=1 ttl=4", []),
    "AcceptEarly": ("AcceptEarly", SWAP, []),
    "AcceptEarlyOfThree": ("AcceptEarly", REPLACE, []),
    "AcceptInQuarantine": ("AcceptInQuarantine", f"{SWAP} laggard=1 crashes=1", []),
    "GrantAfterAccept": ("GrantAfterAccept", SWAP, []),
    "GrantToAnyList": ("GrantToAnyList", SWAP, []),
    "ForgetAccepted": ("ForgetAccepted", f"{SWAP} laggard=1 crashes=1", []),
    "KeepVotes": ("KeepVotes", SWAP, []),
}
SLOW = {"OverwriteAcrossRenewal", "OverwriteAcrossRelease", "StaleOwnerOpen"}


def check(name, weakenings, settings, controls):
    weakenings, settings = tuple(weakenings.split()), f"{settings} only_exclusion=1".strip()
    found = search(settings, weakenings, "BFS")
    assert found.trace.endswith("# violated: LeaseExclusivity\n"), found
    (OUT / "traces").mkdir(exist_ok=True)
    (OUT / "traces" / name).write_text(found.trace)
    note(f"{name}: two owners in {found.trace.count(chr(10)) - 2} steps, {found.states} states")

    # The trace stands without the search, and the shipped core does not follow it.
    assert "violated: LeaseExclusivity" in play(found.trace, weakenings).stdout
    assert "violated" not in play(found.trace).stdout

    for control in controls if FULL else []:
        masked = (search(f"{settings} {control}", weakenings) if "=" in control
                  else search(settings, (control,)))
        assert not masked.trace, masked.trace
        alone = "" if "=" in control else " alone"
        note(f"{name}: none with {control}{alone}, {masked.states} states")


ktap.main({f"test_{name}": lambda name=name: check(name, *CASES[name])
           for name in CASES if FULL or name not in SLOW})
