# SPDX-License-Identifier: GPL-2.0
"""
Proofs with z3 about the integer formulas, and tests that the C computes those
same formulas. Each proof has a control: with one flaw, z3 must refute it.
"""

import ctypes
import itertools
import random

import z3

import ktap
from tooling import FULL, build

PPM, U32, DRIFT_MAX = 10**6, 2**32 - 1, 500000


def numerator(ttl_us, drift, up=True):
    return ttl_us * 1000 * (PPM + drift) + (PPM - drift - 1) * int(up)


def is_exclusion(result, ttl_us, drift, up=True):
    """
    kl_exclusion() without a word size: a division, stated by its remainder. The
    proofs range over the reals, where z3 always decides, and so take in the integers.
    """
    remainder = numerator(ttl_us, drift, up) - result * (PPM - drift)
    return z3.And(0 <= remainder, remainder <= PPM - drift - 1)


ttl, most, drift, d_a, d_q, now = z3.Reals("ttl most drift d_a d_q now")
IN_RANGE = z3.And(1 <= ttl, ttl <= most, most <= U32, 0 <= drift, drift <= DRIFT_MAX)


def verdict(premises, claim):
    solver = z3.SolverFor("QF_NRA")
    solver.set("timeout", 600000)  # ms of wall time, of which guests may leave it little
    solver.add(*premises, z3.Not(claim))
    return solver.check()


def prove(theorem):
    """`theorem` takes whether to be flawed, and gives premises and a claim."""
    assert verdict(*theorem(False)) == z3.unsat
    assert verdict(*theorem(True)) == z3.sat


def test_no_overflow():
    """So the C, in u64, is the formula, and a deadline fits for 146 years of uptime."""
    prove(lambda flaw: ([IN_RANGE], numerator(ttl * (3 if flaw else 1), drift) < 2**63))
    prove(lambda flaw: ([IN_RANGE, is_exclusion(d_a, ttl, drift), 0 <= now,
                         now < 2**(63 if flaw else 62)],
                        z3.And(d_a <= 3000 * ttl + 1, now + d_a < 2**63 - 1)))


def test_rounding_meets_t2():
    prove(lambda flaw: ([IN_RANGE, is_exclusion(d_a, ttl, drift, not flaw)],
                        ttl * 1000 * (PPM + drift) <= d_a * (PPM - drift)))


def test_one_nanosecond_less_does_not():
    prove(lambda flaw: ([IN_RANGE, is_exclusion(d_a, ttl, drift)],
                        ttl * 1000 * (PPM + drift) > (d_a - int(not flaw)) * (PPM - drift)))


def test_quarantine_meets_t3_for_every_ttl():
    prove(lambda flaw: ([IN_RANGE, is_exclusion(d_q, most - int(flaw), drift)],
                        ttl * 1000 * (PPM + drift) <= d_q * (PPM - drift)))


def outlasts(flaw, gap):
    """
    The owner reads its clock at real time 0, and the voter its own at `grant`,
    or at a restart `gap` after that. Readings are rounded down, by `cut`. While
    the owner's reading is below its deadline, the voter's is below its own.
    """
    d_p, wait, slow, fast, grant, t = z3.Reals("d_p wait slow fast grant t")
    owner_ran, voter_ran, owner_cut, voter_cut = z3.Reals("owner_ran voter_ran o_cut v_cut")
    return ([0 < slow, slow <= 1, 1 <= fast, 0 < d_p, gap >= 0,
             d_p * (1 if flaw else fast) <= wait * slow,  # what the proofs above give
             grant >= 1,  # a datagram takes a nanosecond; that pays for voter_cut
             t >= grant + gap, owner_ran >= slow * t, voter_ran <= fast * (t - grant - gap),
             0 <= owner_cut, owner_cut < 1, 0 <= voter_cut, voter_cut < 1,
             owner_cut + owner_ran < d_p], voter_cut + voter_ran < wait)


def test_containment_under_drift():
    prove(lambda flaw: outlasts(flaw, z3.RealVal(0)))


def test_quarantine_covers_forgotten_grants_under_drift():
    prove(lambda flaw: outlasts(flaw, z3.Real("gap")))


library = ctypes.CDLL(build("core.so", ("-shared", "-fPIC")))
for function in (library.kl_exclusion, library.kl_renew_at, library.kl_eager_renew_at,
                 library.kl_overdue_at, library.kl_kill_at):
    function.restype = ctypes.c_uint64


def samples(count):
    dice = random.Random(1)
    yield from itertools.product((1, 10**4, 10**6 - 1, 36 * 10**8, U32 - 1, U32),
                                 (0, 1, 100, 110000, DRIFT_MAX - 1, DRIFT_MAX))
    for _ in range(count):
        yield dice.randrange(1, 2**dice.randint(14, 32)), dice.randint(0, DRIFT_MAX)


def test_the_c_is_the_formula():
    for index, (ttl_us, ppm) in enumerate(samples(2000000 if FULL else 100000)):
        result = library.kl_exclusion(ctypes.c_uint32(ttl_us), ppm)
        assert result == numerator(ttl_us, ppm) // (PPM - ppm), (ttl_us, ppm)
        if index < 500:
            assert z3.is_true(z3.simplify(is_exclusion(z3.RealVal(result), ttl_us, ppm)))


def test_a_term_is_in_order():
    for ttl_us, ppm in samples(200000 if FULL else 20000):
        start, ttl_us = ppm * 2**43 + ttl_us, max(ttl_us, 10**4)
        deadline, c_ttl = start + ttl_us * 1000, ctypes.c_uint32(ttl_us)
        kill_at = library.kl_kill_at(ctypes.c_uint64(deadline), c_ttl)
        for renew_at in (library.kl_renew_at, library.kl_eager_renew_at):
            for notice_us in (0, 1, ppm, U32):
                assert (start < renew_at(ctypes.c_uint64(start), c_ttl)
                        < library.kl_overdue_at(ctypes.c_uint64(deadline), c_ttl,
                                                ctypes.c_uint32(notice_us))
                        <= kill_at < deadline)


ktap.main(globals())
