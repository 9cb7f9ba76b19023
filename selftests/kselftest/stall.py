# SPDX-License-Identifier: GPL-2.0
"""One of two CPUs stands still. It has the node's timer, so the lease runs out."""

import os
import signal
import struct
import time
from pathlib import Path

import ktap
from lab import TTL, Cluster, defer, scope, scratch, wait_for

# It writes the time to a file for as long as it runs, with no system call that could wait.
STAMP = """
import ctypes, mmap, os, signal, struct, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
if sys.argv[3:]:
    lib = ctypes.CDLL("/run/klease/lib/libklease.so")
    lib.klease_open.restype = ctypes.c_void_p
    lease = ctypes.c_void_p(lib.klease_open())
    assert not (lib.klease_set_on_loss(lease, 1)
                or lib.klease_set_ttl(lease, ctypes.c_uint64(int(sys.argv[3])))
                or lib.klease_acquire(lease, b"stalled", ctypes.c_uint64(60 * 10**9)))
page = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 8)
os.sched_setaffinity(0, [int(sys.argv[2])])
while True:
    page[:] = struct.pack("d", time.monotonic())  # pack_into() would clear it first
"""


def write_for_now(path, text):
    defer(Path(path).write_text, Path(path).read_text())
    Path(path).write_text(text)


def dies_in_time(start, cpu, meanwhile=lambda: None):
    """Everything but the process that is to die is kept on the CPU that stands still."""
    write_for_now("/proc/sys/kernel/timer_migration", "0")
    defer(os.sched_setaffinity, 0, os.sched_getaffinity(0))
    os.sched_setaffinity(0, [cpu])
    node, = Cluster(1)
    stamp = scratch() / "stamp"
    stamp.write_bytes(bytes(8))
    process = start(node, "python3", "-Sc", STAMP, stamp, str(1 - cpu))

    def last():
        return struct.unpack("d", stamp.read_bytes())[0]
    wait_for("the process", last)
    meanwhile()
    node.run("insmod", "/run/klease/modules/stall.ko", f"cpu={cpu}", f"ms={3 * TTL * 1000}")
    began = int(Path("/sys/module/stall/parameters/began").read_text()) / 1e9
    node.run("rmmod", "stall")
    assert process.wait(60) in (75, -signal.SIGKILL), process.stderr.read()
    # The last term began before the stall did.
    assert began < last() < began + TTL, last() - began


def bound(node, *command):
    return node.spawn("klease", "run", "stalled", "--ttl", f"{TTL}s", "--", *command)


def test_a_bound_process_is_killed_from_the_other_cpu():
    for cpu in (0, 1):
        with scope():
            dies_in_time(bound, cpu)


def test_a_policy_is_applied_from_the_other_cpu():
    dies_in_time(lambda node, *command: node.spawn(*command, str(TTL * 10**9)), 0)


def test_a_cpu_that_was_offline_takes_its_part_again():
    online = Path("/sys/devices/system/cpu/cpu1/online")

    def replug():
        online.write_text("0")
        online.write_text("1")
        # It has been moved to the other CPU.
        for task in Path("/proc").glob("[0-9]*/cmdline"):
            if task.read_bytes().startswith(b"python3\0-Sc"):
                os.sched_setaffinity(int(task.parent.name), [1])
        time.sleep(2 * TTL)
    dies_in_time(bound, 0, replug)


ktap.main(globals(), scope)
