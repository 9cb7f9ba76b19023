# SPDX-License-Identifier: GPL-2.0
"""Run the test_* and long_* functions of a module in order and print KTAP."""

import os
import re
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any


def main(namespace: dict[str, Any],
         around: Callable[[], AbstractContextManager[Any]] = nullcontext) -> None:
    """
    KLEASE_ONLY, a regular expression, picks tests by name. Without it, those that begin with
    long_ run only in `make test-all`.
    """
    only = os.environ.get("KLEASE_ONLY", "")
    kinds = ("test_", "long_") if only or os.environ.get("KLEASE_TIER") == "all" else ("test_",)
    tests = [(name[5:], test) for name, test in namespace.items()
             if name.startswith(kinds) and re.search(only, name[5:])]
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
