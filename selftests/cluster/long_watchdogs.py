# SPDX-License-Identifier: GPL-2.0
"""
The guard with its default settings, on Intel's TCO timer, which resets at its second timeout.
CI runs the first test; `make test-all`, or KLEASE_ONLY, the others too.
"""

import re
import tempfile
from pathlib import Path

import ktap
from vm.cluster import mac
from vm.guarded import HANG, Guarded
from vm.guest import Guest, wait_for
from vm.image import BUILD, TOP, make_disk

directory = tempfile.TemporaryDirectory(dir=BUILD)
STATE = Path(directory.name, "state")
TCO = "-a lpc_ich iTCO_wdt"
TEST = "echo n1 | klease guard --test"


class Intel(Guarded):
    """n1 has that timer, two CPUs, and a state directory that outlasts a reset."""

    def make_guest(self, name):
        if name != "n1":
            return super().make_guest(name)
        return Guest(name, self.image, cpus=2, cable=self.switch.plug(name), mac=mac(name),
                     disks=[STATE], watchdog="tco")

    def _set_up(self, name):
        if name == "n1":
            self[name].run("modprobe -a crc32c_generic ext4; mount /dev/vda /var/lib/klease", 600)
        super()._set_up(name)


make_disk(STATE, 16 << 20)
cluster = Intel(max_ttl=10)


def test_the_reset_comes_before_the_end_of_a_revocation():
    cluster.revive()
    cluster.guard("n1", TCO, "klease guard")
    cluster["n1"].begin(HANG)
    cluster["n2"].run("klease revoke node:n1")
    assert not cluster["n1"].alive and cluster["n1"].await_reset().by_watchdog


def long_a_stall_of_four_seconds_resets_nothing():
    cluster.revive()
    for name, driver in (("n1", TCO), ("n2", "i6300esb")):
        pid = cluster.guard(name, driver, "klease guard")
        cluster[name].run(f"kill -STOP {pid}; sleep 4; kill -CONT {pid}; klease check node:{name}")
        cluster.stop_guard(name)


def long_a_test_tells_how_long_the_reset_took():
    cluster.revive()
    status, text = cluster["n1"].attempt(f"modprobe {TCO}; echo yes | klease guard --test")
    assert status == 1 and "Not tested" in text, text
    cluster["n1"].begin(f"{TEST} --stages 1")
    assert cluster["n1"].await_reset().by_watchdog

    cluster.revive()
    status, text = cluster["n1"].attempt(f"modprobe {TCO}; klease guard --test")
    took = re.search(r"timeout of 5s, reset the machine after ([\d.]+)s; .* allowed 6.10s", text)
    assert status == 1 and took and 9 < float(took[1]) < 10.5, text
    status, text = cluster["n1"].attempt("klease guard --stages 1")
    assert status == 78 and "by its last test" in text, text
    cluster.guard("n1", TCO, "klease guard")
    cluster.stop_guard("n1")


def long_the_first_format_of_a_result_is_read():
    cluster.revive()
    status, text = cluster["n2"].attempt(
        f"modprobe i6300esb; cp {TOP}/selftests/formats/v1/guard-test /var/lib/klease; "
        "klease guard")
    cluster["n2"].run("rm /var/lib/klease/guard-test")
    assert status == 78 and "9.93s" in text, text


def long_a_reboot_is_on_time_beside_a_cpu_that_stands_still():
    cluster.revive()
    cluster["n1"].run("""set -e; sysctl -q kernel.timer_migration=0
        for irq in /proc/irq/*/smp_affinity; do echo 1 >$irq || true; done 2>/dev/null
        taskset 1 klease acquire x --ttl 3s --on-loss reboot""")
    cluster["n1"].begin("taskset 1 insmod /run/klease/modules/stall.ko cpu=0 ms=20000")
    cluster["n2"].run("klease run x true")
    assert not cluster["n1"].alive
    wait_for("its last words", lambda: "rebooting" in cluster["n1"].log.read_text())


with cluster:
    ktap.main(globals())
