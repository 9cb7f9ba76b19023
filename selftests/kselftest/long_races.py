# SPDX-License-Identifier: GPL-2.0
"""
The shaker, on two CPUs that run at the same time under any QEMU. The second CPU is online only
here, after the modules have been loaded: nothing patches the kernel's code from then on.
"""

import itertools
import subprocess
import time
from pathlib import Path

import ktap

MINUTES = 15
SECOND_CPU = Path("/sys/devices/system/cpu/cpu1/online")


def test_the_shaker_on_parallel_cpus():
    SECOND_CPU.write_text("1")
    end = time.monotonic() + MINUTES * 60
    try:
        for seed in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(2)):
            shaker = subprocess.run(["test-shaker", str(seed), "20000"], text=True,
                                    stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
            assert not shaker.returncode, f"seed {seed}: {shaker.stdout}"
        print(f"#: seeds 2 to {seed}")
    finally:
        SECOND_CPU.write_text("0")


ktap.main(globals())
