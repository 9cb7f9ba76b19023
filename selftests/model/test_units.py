# SPDX-License-Identifier: GPL-2.0
"""The KUnit tests of the pure code, on the host and with sanitizers."""

import functools

import ktap
import units
from tooling import build, must

PROGRAM = build("units", (*units.SANITIZERS, *units.sources()))

ktap.main({f"test_{suite}": functools.partial(must, PROGRAM, suite, ASAN_OPTIONS="detect_leaks=0")
           for suite in units.suites(PROGRAM)})
