# SPDX-License-Identifier: GPL-2.0
"""Exhaustive searches of the shipped core; world.h explains the settings."""

import time

import ktap
from tooling import FULL, note, search

SWAP = "acceptors=2 list1=1 list2=3 list3=2 ttl=1"
REPLACE = "acceptors=4 list1=7 list2=15 list3=11 ttl=1 laggard=1 split=2"
REVOKE = "revocations=1 ttl=1 ballots=3 proposers=1 attempts=1"

QUICK = {
    "races": "fast=2 ballots=3",
    "renew_and_release": "fast=2 attempts=2 ballots=3 renewals=1 releases=1 acceptors=2",
    "crash": "fast=1 crashes=1",
    "tokens_from_marks": "fast=1 ttl=1 marks=1 crashes=2",
    "retry": "fast=1 attempts=3 ballots=3 abandons=1",
    "forgetting": "fast=1 forgets=2",
    "swap_a_voter": SWAP,
    "agreement": "rounds=2 stale=0 wipes=1",
    "revoke": f"{REVOKE} renewals=1",
    "history": "series=3,7,5,13 wipes=1",
}

LONG = {
    "one_proposer": "fast=2 proposers=1 ballots=4 attempts=2 renewals=2 releases=1 abandons=1",
    "renew_and_release_3": "fast=2 ballots=3 renewals=1 releases=1",
    "crash_both_paths": "fast=2 crashes=2",
    "quarantine_1_2_1": "fast=2 ttl=1 drift=333333 crashes=2",
    "quarantine_2_3_2": "fast=2 drift=200000 crashes=1",
    "renew_and_crash_fast": "fast=1 ballots=3 renewals=1 crashes=1",
    "renew_and_crash_slow": "fast=0 ballots=3 renewals=1 crashes=1",
    "release_and_crash_fast": "fast=1 ttl=1 attempts=3 ballots=3 releases=1 crashes=1",
    "release_and_crash_slow": "fast=0 ttl=1 attempts=3 ballots=3 releases=1 crashes=1",
    "retry_both_paths": "fast=2 attempts=3 ballots=3 abandons=1 acceptors=2",
    "retry_and_crash": "fast=1 ttl=1 attempts=3 ballots=3 abandons=1 crashes=1",
    "renew_and_retry": "fast=1 ballots=3 renewals=1 abandons=1",
    "incarnations": "fast=1 ttl=1 attempts=3 ballots=3 releases=1 restarts=1",
    "mixed_ttls": "fast=1 ttl=1 ttl2=3 ballots=3 renewals=1",
    "mixed_ttls_and_crash": "fast=1 ttl=1 ttl2=2 ballots=3 renewals=1 crashes=1",
    "forgetting_and_release": "fast=1 attempts=3 ballots=3 releases=1 forgets=2",
    "interruption": "fast=1 attempts=3 ballots=3 interrupts=1 abandons=1",
    "revoke_between_two": f"{REVOKE} proposers=2 attempts=2",
    "revoke_and_crash": f"{REVOKE} ballots=2 renewals=1 crashes=1",
    "revoke_and_forget": f"{REVOKE} ttl=2 renewals=2 forgets=1",
    "revoke_and_swap": f"{REVOKE} {SWAP} ballots=2",
    "tokens_across_restarts": "fast=1 ttl=1 attempts=3 ballots=3 seeded=1 crashes=2 restarts=1",
    "swap_and_crash": f"{SWAP} laggard=1 writes=1 seeded=1 crashes=2",
    "swap_with_slow_disks": f"{SWAP} writes=1",
    "swap_and_renew": f"{SWAP} laggard=1 attempts=2 ballots=3 renewals=1",
    "add_and_go_back": "acceptors=2 list1=1 list2=3 list3=1 ttl=1",
    "replace_one_of_three": REPLACE,
    "history_from_one": "series=1,3,7,6 wipes=2",
    "history_from_three": "series=7,15,11,10 wipes=2",
    "agreement_with_stale_views": "rounds=2 stale=1 wipes=1",
    "agreement_in_three_rounds": "rounds=3 stale=0 wipes=2",
}


def check(settings):
    start = time.monotonic()
    found = search(settings)
    assert not found.trace, search(settings, order="BFS").trace
    note(f"{settings}: {found.states} states, depth {found.depth}, "
         f"{time.monotonic() - start:.0f} s")


def test_token_order_can_fail():
    assert search(QUICK["forgetting"], ("NoFloor",)).trace.endswith("violated: TokenOrder\n")
    assert search(QUICK["tokens_from_marks"], ("NoFloorAtStart",)).trace.endswith("TokenOrder\n")


def test_revocation_can_fail():
    for weakening, invariant in (("OverWhileLive", "RevokedTenureIsOver"),
                                 ("AnyBound", "RevokedTenureIsOver"),
                                 ("BoundNotSpent", "LaterTenureIsSpared")):
        assert search(REVOKE, (weakening,)).trace.endswith(f"violated: {invariant}\n")


def test_agreement_can_fail():
    for weakening in ("ChosenByOne", "AcceptUnpromised", "IgnoreAccepted", "TrustBlank",
                      "RestoreNothing", "RestoreOvertaken"):
        assert search(QUICK["agreement"], (weakening,)).trace.endswith("violated: OneSuccessor\n")


def test_history_can_fail():
    for weakening, settings in (("JoinerNotNeeded", QUICK["history"]),
                                ("FoundAlone", "series=1,3,7,0 wipes=0")):
        assert search(settings, (weakening,)).trace.endswith("violated: MajoritiesMeet\n")


def test_symmetry_hides_nothing():
    weakened = search("crashes=1", ("ShortQuarantine",))
    assert weakened.trace.endswith("violated: TimerContainment\n")
    reduced, whole = search("fast=2"), search("fast=2 symmetry=0")
    assert reduced.states < whole.states <= 6 * reduced.states


ktap.main({**{f"test_{name}": lambda settings=settings: check(settings)
              for name, settings in {**QUICK, **(LONG if FULL else {})}.items()}, **globals()})
