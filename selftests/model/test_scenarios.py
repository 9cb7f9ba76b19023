# SPDX-License-Identifier: GPL-2.0
"""Each script passes on the core, and fails with the weakening that it names."""

import re

import ktap
from tooling import HERE, play


def check(script):
    result = play(script)
    assert not result.returncode, result.stdout
    for named in re.findall("# fails with: (.*)", script):
        assert play(script, tuple(named.split())).returncode == 1, named


ktap.main({f"test_{path.stem}": lambda path=path: check(path.read_text())
           for path in sorted(HERE.glob("scenarios/*.txt"))})
