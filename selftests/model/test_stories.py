# SPDX-License-Identifier: GPL-2.0
"""Each story holds for every seed, and fails with the weakening that it names."""

import re

import ktap
from tooling import HERE, QUICK, tell

SEEDS = 20 if QUICK else 200


def check(script):
    result = tell(script, SEEDS)
    assert not result.returncode, result.stdout
    for named in re.findall("# fails with: (.*)", script):
        assert tell(script, 200, tuple(named.split())).returncode == 1, named


ktap.main({f"test_{path.stem}": lambda path=path: check(path.read_text())
           for path in sorted(HERE.glob("stories/*.txt"))})
