# SPDX-License-Identifier: GPL-2.0
"""The source of earlier releases, from their commits."""

import subprocess
from pathlib import Path

TOP = Path(__file__).resolve().parent.parent
COMMITS = {"0.2.1": "7a556dc", "0.3.0": "f7ae718"}


def source_of(release: str, user: str) -> Path:
    """Each user has its own copy to build in, because suites run side by side."""
    source = TOP / "build/former" / user / release
    source.mkdir(parents=True, exist_ok=True)
    archive = subprocess.check_output(["git", "-C", TOP, "archive", COMMITS[release]])
    subprocess.run(["tar", "-xC", source], input=archive, check=True)
    return source
