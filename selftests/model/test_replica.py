# SPDX-License-Identifier: GPL-2.0
"""The rules of the replica record under their simulator: clean, and each of them needed."""

import ktap
from tooling import FULL, HERE, build, must, note, run

WEAKENINGS = ("NoClaim", "AnyonePromotes", "TrustAfterRestart", "ResumeAtOnce", "ResumeDuringWrite",
              "ListDuringResync", "JoinWhileListed", "ListedDiscards")


def simulator(*weakenings):
    return build("replica-sim", tuple(sorted(HERE.glob("replica/*.c"))), weakenings,
                 home="userspace/replica")


def test_clean():
    out = must(simulator(), "1", str(3 * 10**6 if FULL else 50000))
    note(out)
    assert all(map(int, out.split()[1::2])), "something never happened"


def loses_a_write(weakening):
    first = {"JoinWhileListed": 433000}.get(weakening, 1)  # one seed in half a million
    out = run(simulator(weakening), str(first), str(3 * 10**6), SAFETY_ONLY="1").stdout
    assert out.split()[-1] in ("PromotedCopyHasEveryWrite", "NoResyncLosesAWrite"), out
    note(f"{weakening}: {out}")


ktap.main({**globals(), **{f"test_{name}_loses_a_write": lambda name=name: loses_a_write(name)
                           for name in WEAKENINGS}})
