# SPDX-License-Identifier: GPL-2.0
"""Run the test_* functions of a module in order and print KTAP."""

import os
import re
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any


def with_long(namespace: dict[str, Any]) -> dict[str, Any]:
    """Its long_* functions are tests too in `make test-all`, and with KLEASE_ONLY."""
    if os.environ.get("KLEASE_TIER") != "all" and not os.environ.get("KLEASE_ONLY"):
        return namespace
    return {re.sub("^long_", "test_", name): test for name, test in namespace.items()}


def main(namespace: dict[str, Any],
         around: Callable[[], AbstractContextManager[Any]] = nullcontext) -> None:
    """KLEASE_ONLY, a regular expression, picks tests by name."""
    only = re.compile(os.environ.get("KLEASE_ONLY", ""))
    tests = [(name[5:], test) for name, test in namespace.items()
             if name.startswith("test_") and only.search(name)]
    failed = False

    print(f"KTAP version 1\n1..{len(tests)}", flush=True)
    for number, (name, test) in enumerate(tests, 1):
        start, verdict = time.monotonic(), "ok"
        try:
            with around():
                test()
        except Exception:
            verdict, failed = "not ok", True
            for line in traceback.format_exc().splitlines():
                print("#", line)
        print(f"{verdict} {number} {name} # {time.monotonic() - start:.1f}s",
              flush=True)
    sys.exit(failed)
