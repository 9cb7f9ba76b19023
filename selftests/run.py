# SPDX-License-Identifier: GPL-2.0
"""
Run every suite, or those whose names match the shell patterns given, and end
with the count. A skipped test, or one that was planned and not reported, fails.
"""

import fnmatch
import os
import re
import shlex
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from vm.guest import Guest
from vm.image import LOAD_ALL, TOP, Image, get_kernel, get_programs, output

HERE = Path(__file__).resolve().parent
PYTHON = "/usr/bin/python3"  # the one that Debian's packages are for
ALL = bool(os.environ.get("KLEASE_ALL"))
KERNELS = (["debug"], ["6.1", "6.12"]) if ALL else (["debug", "6.1"], ["6.12"])
# What runs unless all is wanted, or a pattern names the kernel.
USUAL = {
    "debug": ["kunit*", "device", "library", "shaker", "datagrams", "machine", "checkers"],
    "6.1": ["device*", "library", "cli", "netlink", "datagrams", "clusters", "disks", "packets",
            "machine"],
    "6.12": ["reload", "topology", "ecosystem", "log"],
}
LANES = [["clusters"], ["disks", "packets"], ["reload"], ["topology"], ["log"]]
ALONE = ["kunit", "kunit-api", "shaker", "machine"]
ONLY = os.environ.get("KLEASE_ONLY", "")

# Runs its arguments beside a node that is a cluster of one.
SOLO = """solo() {
    klease keygen >/run/key
    printf '[cluster]\\nname=c\\nkey-file=key\\nmax-ttl=2s\\n[nodes]\\na=127.0.0.1' >/run/solo.conf
    klease up -c /run/solo.conf --node a --wait && "$@"
    klease down
}; solo"""


def kunit(module: str) -> str:
    return (f"eval 'load-module {module} && cat /sys/kernel/debug/kunit/klease-*/results; "
            f"rmmod {module}'")


def in_guest(image: Image, only: str = ONLY) -> dict[str, str]:
    suites = {name: f"{SOLO} test-{name}" for name in ("device", "device32", "library")}
    if image.debug:
        suites["shaker"] = f"test-shaker 1 {100000 if os.environ.get('KLEASE_VERIFY') else 20000}"
        suites["kunit"] = kunit("klease-kunit")
        suites["kunit-api"] = f"{SOLO} {kunit('klease-api-kunit')}"
    env = shlex.join(["env", f"PYTHONPATH={HERE}", f"KLEASE_ONLY={only}",
                      f"KERNEL_SOURCE={get_kernel('source')}",
                      f"WITH_TOOLS={get_programs('tools')}",
                      f"TOOLS={output(TOP / 'scripts/get-programs', 'tools')}",
                      f"STORAGE={output(TOP / 'scripts/get-programs', 'storage')}"])
    for script in sorted((HERE / "kselftest").glob("*.py")):
        if "ktap.main" in script.read_text():
            suites[script.stem] = f"{env} python3 {shlex.quote(str(script))}"
    return suites


def schedule(suites: dict[str, str]) -> str:
    """Tests mostly wait, so lanes run side by side; output goes to /run/NAME.out."""
    def lane(names: list[str]) -> str:
        return "".join(f"({suites[name]}) >/run/{name}.out 2>&1; echo {name}; "
                       for name in names if name in suites) + "true"
    rest = [name for name in suites if name not in sum(LANES, ALONE)]
    return "".join(f"({lane(names)}) & " for names in (*LANES, rest)) + f"wait; {lane(ALONE)}"


class Run:
    def __init__(self, patterns: list[str]) -> None:
        self.patterns = patterns or ["*"]
        self.passed = 0
        self._lock = threading.Lock()
        self.failed: list[str] = []

    def wants(self, suite: str) -> bool:
        where, name = suite.split("/")
        usual = ALL or any(fnmatch.fnmatch(name, some) for some in USUAL.get(where, ["*"]))
        return any(fnmatch.fnmatch(suite, pattern) and (usual or pattern.startswith(f"{where}/"))
                   for pattern in self.patterns)

    def check(self, name: str, problem: str) -> None:
        with self._lock:
            print("not ok" if problem else "ok", name, flush=True)
            if problem:
                print(re.sub(r"(?m)^", "# ", problem.rstrip()), flush=True)
                self.failed.append(name)
            else:
                self.passed += 1

    def finish(self) -> int:
        for name in self.failed:
            print("FAILED:", name)
        print(f"{self.passed} passed, {len(self.failed)} failed")
        return bool(self.failed) or not self.passed

    def tally(self, suite: str, ktap: str) -> None:
        """KUnit nests its cases one level down; only the innermost count."""
        indent = "    " if "    1.." in ktap else ""
        plans = re.findall(rf"(?m)^{indent}1\.\.(\d+)", ktap)
        results = 0
        notes = ""
        for line in ktap.splitlines():
            if result := re.match(rf"{indent}(not )?ok \d+ (.*)", line):
                bad = result[1] or re.search("# (SKIP|XFAIL)", result[2])
                self.check(f"{suite}: {result[2]}", notes + line if bad else "")
                results, notes = results + 1, ""
            elif line.startswith("#: "):
                sys.stdout.write(f"# {suite}: {line[3:]}\n")
            else:
                notes += line + "\n"
        if not plans or results != sum(map(int, plans)):
            self.check(f"{suite}: all planned tests ran", notes or "no output")

    def on_host(self, directory: str, nice: int = 0) -> Iterator[tuple[str, str]]:
        """Yields the name and the output of each suite, as it runs."""
        for script in sorted((HERE / directory).glob("*.py")):
            suite = f"{directory}/{script.stem[5:]}"
            kinds = ("test_", "long_") if ALL or suite in self.patterns else ("test_",)
            if script.stem.startswith(kinds) and self.wants(suite):
                yield suite, subprocess.run(
                    ["nice", f"-n{nice}", PYTHON, "-B", script], text=True, stdout=subprocess.PIPE,
                    stderr=subprocess.STDOUT, env=dict(os.environ, PYTHONPATH=str(HERE))).stdout

    def on_kernels(self, *kernels: str) -> None:
        """Side by side, sharing two CPUs."""
        images = {kernel: Image(kernel) for kernel in kernels
                  if any(fnmatch.fnmatch(kernel, p.split("/")[0]) for p in self.patterns)}
        with ThreadPoolExecutor() as pool, ExitStack() as guests:
            jobs = {kernel: pool.submit(self.in_one_guest, kernel, guests.enter_context(
                Guest(kernel, image, cpus=2 // len(images), memory=2048)))
                for kernel, image in images.items()}
            for kernel, job in jobs.items():
                if error := job.exception():
                    self.check(f"{kernel}: the guest ran to the end", f"{type(error)}: {error}")

    def in_one_guest(self, kernel: str, guest: Guest) -> None:
        guest.run(LOAD_ALL, limit=600)
        if guest.image.debug:
            guest.run("echo scan=off >/sys/kernel/debug/kmemleak")
        suites = {name: command for name, command in in_guest(guest.image).items()
                  if self.wants(f"{kernel}/{name}")}
        guest.run(schedule(suites), limit=3600 if ALL or os.environ.get("KLEASE_VERIFY") else 1500)
        for name in suites:
            self.tally(f"{kernel}/{name}", guest.run(f"cat /run/{name}.out"))

        guest.run("rmmod $(ls /sys/module/klease/holders) klease")
        if guest.image.debug:
            self.check("debug: no leak", guest.leaks())
            lockdep = guest.run("grep debug_locks: /proc/lockdep_stats")
            self.check("debug: lockdep is still on", lockdep * (lockdep[-1] != "1"))
        self.check(f"{kernel}: no splat", guest.splats())
        if guest.image.debug and self.wants("debug/checkers"):
            guest.run("load-module klease-faults")
            self.check("debug: a leak would be seen", "it was not" * (not guest.leaks()))
            self.check("debug: a splat would be seen", "it was not" * (not guest.splats()))


def main() -> int:
    os.chdir(TOP)
    run, start = Run(sys.argv[1:]), time.monotonic()
    for kernels in KERNELS:
        run.on_kernels(*kernels)
        print(f"# {time.monotonic() - start:.0f} s so far", flush=True)

    # The guests of a cluster mostly wait, which leaves a core for the rest.
    with ThreadPoolExecutor() as pool:
        model = pool.submit(lambda: [result for directory in ("host", "model")
                                     for result in run.on_host(directory, nice=19)])
        for result in run.on_host("cluster"):
            run.tally(*result)
        for result in model.result():
            run.tally(*result)
    return run.finish()


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
