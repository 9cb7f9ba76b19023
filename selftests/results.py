# SPDX-License-Identifier: GPL-2.0
"""Reads the KTAP of each suite, prints its results at once, and keeps the count."""

import re
import threading
import time
from pathlib import Path


class Results:
    def __init__(self, record: Path | None = None) -> None:
        """`record` is a folder with a file for each suite that has passed."""
        self._record = record
        self.passed = 0
        self.failed: list[str] = []
        self._lock = threading.RLock()
        self._start = time.monotonic()

    def note(self, text: str) -> None:
        with self._lock:
            print(re.sub(r"(?m)^", "# ", text.rstrip()), flush=True)

    def progress(self, text: str) -> None:
        minutes, seconds = divmod(int(time.monotonic() - self._start), 60)
        self.note(f"[{minutes}:{seconds:02}] {text}")

    def check(self, name: str, problem: str) -> None:
        with self._lock:
            print("not ok" if problem else "ok", name, flush=True)
            if problem:
                self.note(problem)
                self.failed.append(name)
            else:
                self.passed += 1

    def suite(self, suite: str, ktap: str, status: int, took: str) -> int:
        """
        A test that was skipped, or planned and not reported, fails. Returns how many passed,
        or 0 if any failed.
        """
        # KUnit nests its cases one level down; only the innermost count.
        indent = "    " if "    1.." in ktap else ""
        plans = re.findall(rf"(?m)^{indent}1\.\.(\d+)", ktap)
        reported, notes = 0, ""
        with self._lock:
            passed, failed = self.passed, len(self.failed)
            for line in ktap.splitlines():
                if result := re.match(rf"{indent}(not )?ok \d+ (.*)", line):
                    bad = result[1] or re.search("# (SKIP|XFAIL)", result[2])
                    self.check(f"{suite}: {result[2]}", notes + line if bad else "")
                    reported, notes = reported + 1, ""
                elif line.startswith("#: "):
                    self.note(f"{suite}: {line[3:]}")
                else:
                    notes += line + "\n"
            if not plans or reported != sum(map(int, plans)):
                self.check(f"{suite}: all planned tests ran", notes or "no output")
            elif status and len(self.failed) == failed:
                self.check(f"{suite}: it ended well", f"{notes}exit status {status}")
            self.progress(f"{suite} took {took}: {self.passed - passed} ok, "
                          f"{len(self.failed) - failed} not ok")
            return self.passed - passed if len(self.failed) == failed else 0

    def recall(self, suite: str) -> bool:
        """Counts the tests of a suite that has passed in an earlier run with this record."""
        if not self._record or not (file := self._record / suite).exists():
            return False
        self.passed += (count := int(file.read_text()))
        self.note(f"{suite} has passed on this commit before: {count} ok")
        return True

    def remember(self, suite: str, count: int) -> None:
        if self._record and count:
            (self._record / suite).parent.mkdir(parents=True, exist_ok=True)
            (self._record / suite).write_text(str(count))

    def finish(self) -> int:
        """Returns the exit status."""
        for name in self.failed:
            print("FAILED:", name)
        print(f"{self.passed} passed, {len(self.failed)} failed")
        return int(bool(self.failed) or not self.passed)
