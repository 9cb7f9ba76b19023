# SPDX-License-Identifier: GPL-2.0
"""The test run itself: its tiers, its count, and the lists of patches."""

import contextlib
import io
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path

import jobs
import ktap
from patches import Patch, PatchError, read_patches
from results import Results
from suites import FOLDERS, HERE, every_suite, matching, up_to


def count(ktap: str, status: int = 0) -> tuple[int, int]:
    results = Results()
    with contextlib.redirect_stdout(io.StringIO()):
        results.suite("x/y", ktap, status, "1 s")
    return results.passed, len(results.failed)


def test_only_a_pass_counts_as_one() -> None:
    assert count("1..2\nok 1 a\nok 2 b\n") == (2, 0)
    assert count("1..2\nok 1 a\nnot ok 2 b\n", status=1) == (1, 1)
    assert count("1..2\nok 1 a\nok 2 b # SKIP\n") == (1, 1)
    assert count("1..2\nok 1 a\n") == (1, 1)
    assert count("1..1\nok 1 a\n", status=139) == (1, 1)
    assert count("") == (0, 1)
    assert count("1..1\n    1..2\n    ok 1 a\n    not ok 2 b\nnot ok 1 outer\n") == (1, 1)


def test_only_a_suite_that_passed_is_recalled() -> None:
    with tempfile.TemporaryDirectory() as record, contextlib.redirect_stdout(io.StringIO()):
        first, second = Results(Path(record)), Results(Path(record))
        for suite, last in (("x/good", "ok"), ("x/bad", "not ok")):
            first.remember(suite, first.suite(suite, f"1..2\nok 1 a\n{last} 2 b\n", 0, "1 s"))
        assert second.recall("x/good") and not second.recall("x/bad") and second.passed == 2
        assert not Results().recall("x/good")


def test_jobs_begin_in_order_when_their_cores_are_free() -> None:
    events: list[str] = []
    both = threading.Barrier(2, timeout=60)

    def job(name: str, cores: int, work: Callable[[], object] = lambda: None) -> jobs.Job:
        def run() -> None:
            events.append(f"+{name}")
            work()
            events.append(f"-{name}")
        return jobs.Job(name, cores, run)

    jobs.start([job("a", 1, both.wait), job("b", 1, both.wait), job("c", 3), job("d", 1)], 2).join()
    assert sorted(events[:2]) == ["+a", "+b"] and events[4:] == ["+c", "-c", "+d", "-d"], events


def test_ci_runs_every_file_but_the_long_ones() -> None:
    suites = [suite for suite in every_suite() if not suite.long]
    assert ({suite.file or suite.name for suite in suites}
            == {suite.file or suite.name for suite in suites if suite.tier in up_to("ci")})


def test_the_quick_tiers_need_no_guest_and_no_kernel_build() -> None:
    for suite in every_suite():
        assert suite.tier != "check" or suite.place in ("host", "model"), suite
        assert suite.tier != "test" or suite.place in (*FOLDERS, "stock", "newest"), suite


def test_patterns() -> None:
    def names(pattern: str, tier: str = "test") -> set[str]:
        return set(map(str, matching(pattern, tier)))

    assert names("*/cli") == {"stock/cli"}
    assert names("*/cli", "all") == {"stock/cli", "newest/cli", "debug/cli", "rt/cli", "rtlock/cli"}
    assert names("newest/cli") == {"newest/cli"}
    assert "cluster/faults" in names("cluster/*") and "cluster/systemd" not in names("cluster/*")
    assert names("cluster/systemd") == {"cluster/systemd"}
    assert not names("stock/nothing")


def test_patches() -> None:
    with tempfile.TemporaryDirectory() as directory:
        listing, source = Path(directory, "list"), Path(directory, "a.c")
        listing.write_text("# why\n\nsuite test a.c\n-if (x)\n+\n")
        patch, = read_patches(listing)
        assert patch == Patch(("suite", "test"), "a.c", "if (x)", "")
        source.write_text("if (x) y;")
        with patch.applied(source):
            assert source.read_text() == " y;"
        assert source.read_text() == "if (x) y;"

        for text in ("y;", "if (x) if (x) y;"):
            source.write_text(text)
            with contextlib.suppress(PatchError):
                patch.apply(source)
                raise AssertionError(text)
        for text in ("name a.c\n-old\n", "a.c\n-old\n+new\n", "name a.c\n+new\n-old\n"):
            listing.write_text(text)
            with contextlib.suppress(PatchError):
                raise AssertionError(read_patches(listing))


def test_every_mutant_fits_the_source() -> None:
    """Nothing but `make mutants` would notice one that a change has left behind."""
    suites = set(map(str, every_suite()))
    stale = [mutant for mutant in read_patches(HERE / "mutants.txt")
             if mutant.labels[0] not in suites or not (file := HERE.parent / mutant.file).exists()
             or file.read_text().count(mutant.old) != 1]
    assert not stale, "\n".join(map(str, stale))


ktap.main(globals())
