# SPDX-License-Identifier: GPL-2.0
"""The guests themselves: their CPUs are sound, and the tests say so when one dies."""

import contextlib
import io
from collections.abc import Callable

import ktap
from in_guest import Session
from results import Results
from suites import Suite
from vm.cluster import Cluster
from vm.guest import Guest, GuestDied, GuestError, sound_cpus, wait_for
from vm.image import Image

image = Image("newest", aids=["stillness"])
PANIC = "Kernel panic - not syncing"
CRASH = "echo c >/proc/sysrq-trigger"


def failure(step: Callable[[], object]) -> GuestError:
    try:
        step()
    except GuestError as error:
        return error
    raise AssertionError("it did not fail")


def test_two_cpus_are_sound() -> None:
    """Each write patches the scheduler, in which the other CPU is busy."""
    with Guest("patching", image, cpus=2, parallel=sound_cpus()) as guest:
        assert guest.run("nproc", limit=600) == "2"
        threads = {cpu["thread-id"] for cpu in guest.monitor("query-cpus-fast")}
        assert len(threads) == 1 + sound_cpus()
        guest.run("! grep -qw cx16 /proc/cpuinfo || clean-flags")
        guest.spawn("exec taskset 2 dd if=/dev/zero bs=1 | taskset 2 dd of=/dev/null bs=1")
        guest.run("taskset -p 1 $BASHPID; for i in $(seq 2000); do "
                  "echo $((i % 2)) >/proc/sys/kernel/sched_schedstats; echo; done")
        assert not guest.splats()
        guest.power_off()
        assert "powered off" in str(failure(lambda: guest.run("true")))


def test_death_at_boot_is_not_blamed_on_the_command() -> None:
    with Guest("stillborn", image, options="rdinit=/absent") as guest:
        error = failure(lambda: guest.run("load-module klease", limit=600))
    assert isinstance(error, GuestDied) and "load-module" not in str(error), error
    assert "stillborn: the guest died" in str(error) and PANIC in str(error), error


def test_a_run_names_the_suites_that_a_death_cost() -> None:
    results, printed = Results(), io.StringIO()
    with Guest("dying", image) as guest, contextlib.redirect_stdout(printed):
        guest.run(f"echo '{CRASH}' >/run/klease/bin/test-shaker", limit=600)
        Session(guest, [Suite("dying", "shaker"), Suite("dying", "machine")], results).run()
    assert results.failed == ["dying: the guest ran to the end", "dying/shaker: it ran to the end",
                              "dying/machine: it ran to the end"], printed.getvalue()
    assert "the guest died" in printed.getvalue() and PANIC in printed.getvalue()


def test_a_cluster_tells_of_a_death_that_no_command_sees() -> None:
    printed = io.StringIO()
    with Cluster(image, size=1) as cluster, contextlib.redirect_stderr(printed):
        cluster.boot("n1")
        cluster["n1"].begin(CRASH)
        wait_for("the news", printed.getvalue)
    assert "# n1: the guest died" in printed.getvalue() and PANIC in printed.getvalue()


ktap.main(globals())
