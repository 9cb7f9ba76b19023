# SPDX-License-Identifier: GPL-2.0
"""Runs the suites of one kernel, KUnit and kselftest/, in guests of that kernel."""

import functools
import os
import shlex
import time
from collections.abc import Sequence
from typing import NamedTuple

from results import Results
from suites import HERE, Suite
from vm.guest import Guest, GuestError, has_kvm, sound_cpus
from vm.image import LOAD_ALL, TOP, Image, get_kernel, get_programs, output

# Tests mostly wait, so lanes run side by side. The suites not named here make one more.
LANES = (["clusters"], ["disks", "packets"], ["reload"], ["membership"], ["topology"], ["log"],
         ["services"], ["agents", "floating"], ["storage", "stacks"], ["supervisor"])
# A sanitizer slows the modules so much that, with more, leases would be lost for want of CPU.
INSTRUMENTED_LANES = 3
# These change the whole guest, or take all of its CPU. They run last, one at a time.
ALONE = ["kunit", "kunit-api", "shaker", "races", "crowds", "thirty", "hundred", "bypass",
         "steering", "edits", "pace", "stall", "machine"]
AIDS = ["stillness", "stall"]
VERIFY = bool(os.environ.get("KLEASE_VERIFY"))
# Gates pin their module, and a namespace drops its gates some time after its last process has gone.
UNLOAD_ALL = ("for try in $(seq 60); do rmmod $(ls /sys/module/klease/holders) klease && exit; "
              "sleep 0.5; done; false")

# Runs its arguments beside a node that is a cluster of one.
SOLO = """solo() {
    klease keygen >/run/key
    printf '[cluster]\\nname=c\\nkey-file=key\\nmax-ttl=2s\\n[nodes]\\na=127.0.0.1' >/run/solo.conf
    klease up -c /run/solo.conf --node a --wait && "$@"
    klease down
}; solo"""

# To open a file of the host takes three round trips to QEMU, and most commands open these.
# Changing a file copies it into the guest's memory.
KEEP_AT_HAND = ("touch -c /etc/ld.so.cache /usr/lib/locale/C.utf8/{,*/}* /bin/{sh,ip,sleep} "
                "$(ldd /run/klease/bin/klease{,-log} /bin/ip | grep -o '/lib[^ ]* ' | sort -u)")


def kunit(module: str) -> str:
    return (f"eval '[ -d /sys/kernel/debug/kunit ] || load-module kunit-runner; "
            f"load-module {module} && cat /sys/kernel/debug/kunit/klease-*/results; "
            f"rmmod {module}'")


@functools.cache
def python_environment() -> list[str]:
    return [f"PYTHONPATH={HERE}", f"KLEASE_TIER={os.environ.get('KLEASE_TIER', 'test')}",
            f"KERNEL_SOURCE={get_kernel('source')}", f"WITH_TOOLS={get_programs('tools')}",
            f"TOOLS={output(TOP / 'scripts/get-programs', 'tools')}",
            f"STORAGE={output(TOP / 'scripts/get-programs', 'storage')}"]


def command(name: str, only: str = os.environ.get("KLEASE_ONLY", "")) -> str:
    """What runs the suite of that name in a guest, and prints KTAP."""
    if name == "kunit":
        return kunit("klease-kunit")
    if name == "kunit-api":
        return f"{SOLO} {kunit('klease-api-kunit')}"
    if name == "shaker":
        return f"test-shaker 1 {100000 if VERIFY else 20000}"
    for script in (*HERE.glob(f"kselftest/{name}.py"), *HERE.glob(f"kselftest/long_{name}.py")):
        return shlex.join(["env", *python_environment(), f"KLEASE_ONLY={only}", "python3",
                           str(script)])
    return f"{SOLO} test-{name}"


class Session:
    """The life of one guest."""

    def __init__(self, guest: Guest, suites: Sequence[Suite], results: Results) -> None:
        self.guest, self.results, self.kernel = guest, results, suites[0].place
        self.unfinished = [suite.name for suite in suites]
        self._started: dict[str, float] = {}
        self._passed: dict[str, int] = {}

    def run(self) -> None:
        try:
            self._set_up()
            named = sum(LANES, [*ALONE, "checkers"])
            self._run_lanes(*LANES, [name for name in self.unfinished if name not in named])
            self._run_lanes(ALONE)
            self._judge_kernel()
            # A splat or a leak could be that of any suite.
            if not any(name.startswith(f"{self.kernel}:") for name in self.results.failed):
                for suite, count in self._passed.items():
                    self.results.remember(suite, count)
        except GuestError as error:
            self.results.check(f"{self.kernel}: the guest ran to the end", str(error))
            for name in self.unfinished:
                self.results.check(f"{self.kernel}/{name}: it ran to the end",
                                   "it was running" if name in self._started else "it never began")

    def _set_up(self) -> None:
        self.guest.run(f"{KEEP_AT_HAND}; {LOAD_ALL}", limit=600)
        self.guest.run("insmod /run/klease/modules/stillness.ko period_ms=100")
        if self.guest.image.debug:
            self.guest.run("echo scan=off >/sys/kernel/debug/kmemleak")
        # Each suite writes its name and status there. Held open, the pipe loses no line.
        self.guest.run("mkfifo /run/ended")
        self.guest.spawn("exec sleep infinity <>/run/ended")
        self.results.progress(f"{self.guest.name} is up, for: {' '.join(self.unfinished)}")

    def _run_lanes(self, *lanes: Sequence[str]) -> None:
        running: dict[str, list[str]] = {}  # each with what follows it in its lane

        def start(lane: list[str]) -> None:
            if lane:
                name, running[lane[0]] = lane[0], lane[1:]
                self._started[name] = time.monotonic()
                self.guest.spawn(f"({command(name)}) >/run/{name}.out 2>&1; "
                                 f"echo {name} $? >/run/ended")

        waiting = [[name for name in lane if name in self.unfinished] for lane in lanes]
        room = INSTRUMENTED_LANES if self.guest.image.instrumented else len(lanes)
        while True:
            while waiting and len(running) < room:
                start(waiting.pop(0))
            if not running:
                break
            name, status = self._next_to_end(list(running))
            suite, ktap = f"{self.kernel}/{name}", self.guest.run(f"cat /run/{name}.out")
            took = f"{time.monotonic() - self._started[name]:.0f} s"
            self._passed[suite] = self.results.suite(suite, ktap, status, took)
            if status:
                self._report_standstills()
            self.unfinished.remove(name)
            start(running.pop(name))

    def _report_standstills(self) -> None:
        """No lease outlasts a long one, so a test that fails then may be right to."""
        stills = [f"{length:.1f} s until {time.strftime('%T', time.localtime(end))}"
                  for end, length in self.guest.standstills()]
        self.results.note(f"{self.guest.name} has stood still: {', '.join(stills) or 'never'}")

    def _next_to_end(self, running: list[str]) -> tuple[str, int]:
        limit = 3600 if VERIFY or os.environ.get("KLEASE_TIER") == "all" else 1500
        late, line = self.guest.attempt(f"read -r -t {limit} <>/run/ended && echo $REPLY",
                                        limit + 90)
        if late:
            tails = self.guest.run("tail -v -n 20 " + " ".join(f"/run/{n}.out" for n in running))
            raise GuestError(f"no suite has ended for {limit} s\n{tails}\n{self.guest.console()}")
        name, status = line.split()
        return name, int(status)

    def _judge_kernel(self) -> None:
        guest, check = self.guest, self.results.check
        guest.run(UNLOAD_ALL)
        if guest.image.debug:
            check("debug: no leak", guest.leaks())
        if self.kernel in ("debug", "rtlock"):
            lockdep = guest.run("grep debug_locks: /proc/lockdep_stats")
            check(f"{self.kernel}: lockdep is still on", "" if lockdep.endswith("1") else lockdep)
        check(f"{self.kernel}: no splat", guest.splats())
        if "checkers" in self.unfinished:
            self._test_checkers()
            self.unfinished.remove("checkers")
        self.results.progress(f"{guest.name} is done, in {guest.cpu_seconds():.0f} s of CPU")

    def _test_checkers(self) -> None:
        """Faults on purpose, which the checks above would have had to see."""
        def expect(what: str, seen: object) -> None:
            self.results.check(f"{self.kernel}: {what} would be seen", "" if seen else "it was not")

        self.guest.run("dmesg -c")
        if self.guest.image.debug:
            self.guest.run("load-module klease-faults")
            expect("a leak", self.guest.leaks())
            expect("a splat", self.guest.splats())
        else:
            self.guest.run("load-module race", limit=600)
            expect("a data race", "KCSAN: data-race" in self.guest.splats())


class Plan(NamedTuple):
    """For one guest."""

    name: str
    image: Image
    suites: Sequence[Suite]
    cpus: int
    counted: bool = False
    parallel: bool = False
    options: str = ""  # for the kernel
    cores: int = 1  # of the host; the second CPU of most guests has little to do


def prepare(kernel: str, suites: Sequence[Suite]) -> list[Plan]:
    """All fetching and building, so that none of it takes the CPU from a running test."""
    for suite in suites:
        command(suite.name)
    image = Image(kernel, kunit=any(suite.name == "kunit" for suite in suites), aids=AIDS)
    races = [suite for suite in suites if suite.name == "races"]
    # Emulated, the debug kernel cannot keep up with the heartbeats and renewals of a larger
    # cluster, unless its clock counts instructions. The suites that have those fill two guests.
    slow = [suite for suite in suites
            if image.debug and suite.tier == "all" and suite not in races and not has_kvm()]
    rest = [suite for suite in suites if suite not in races + slow]
    # One kernel has one CPU, as the guests of a cluster do.
    cpus = 1 if kernel == "stock" else 2
    plans = [Plan(kernel, image, rest, cpus, parallel=cpus > 1 and sound_cpus()),
             Plan(f"{kernel}-races", image, races, 2, parallel=True, options="maxcpus=1", cores=2)]
    # With two CPUs that are counted, QEMU 7.2 starves the second.
    plans += [Plan(f"{kernel}-{half + 1}", image, slow[half::2], cpus=1, counted=True)
              for half in range(2)]
    return [plan for plan in plans if plan.suites]


def run(plan: Plan, results: Results) -> None:
    with Guest(plan.name, plan.image, cpus=plan.cpus, memory=2048, counted=plan.counted,
               parallel=plan.parallel, options=plan.options) as guest:
        Session(guest, plan.suites, results).run()
