# SPDX-License-Identifier: GPL-2.0
"""What supervisors cost: a hundred services on one node, and one that waits for each."""

import os
import time
from pathlib import Path

import ktap
from lab import Cluster, scope, scratch, wait_for
from serving import Service

COUNT = 100
MEMORY_LIMIT = 5_000_000
node, other = Cluster(2, max_ttl="30s", start=False)


def cpu_seconds(pid):
    return int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9


def resident(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def test_a_hundred_services():
    for member in (node, other):
        member.up()
    node.cluster.wait_ready()
    node.run("modprobe", "-a", "loop", "ext4")
    image = scratch() / "image"
    node.run("mkfs.ext4", "-q", image, "8m")
    disk = node.run("losetup", "--find", "--show", image).strip()

    def serve(on, i, *more):
        return Service(on, f"s{i}", *more, f"ip = 192.0.2.{100 + i}", "command = exec sleep 6000",
                       ttl=30)
    services = [serve(node, 0, f"disk = {disk} reserve=no", f"mount = {scratch()}"),
                *(serve(node, i) for i in range(1, COUNT))]
    wait_for("all", lambda: all(s.state().get("state") == "running" for s in services), 900)
    waiter = serve(other, 1)
    waiter.wait("waiting")
    pids = [service.process.pid for service in (*services, waiter)]

    time.sleep(2)
    before = list(map(cpu_seconds, pids))
    time.sleep(10)
    spent = [now - then for now, then in zip(map(cpu_seconds, pids), before)]
    sizes = list(map(resident, pids))
    print(f"# in 10 s, {max(spent) * 1000:.1f} ms of CPU at most; resident: {sizes[0]} with a "
          f"disk, {sizes[1]} without, {sizes[-1]} waiting")
    assert max(spent) < 0.01 and max(sizes) < MEMORY_LIMIT
    assert len(node.gates()) == COUNT + 1 and not any(s.state()["failures"] for s in services)
    for service in services:
        service.process.terminate()
    for service in services:
        assert service.process.wait(600) == 0
    assert not node.gates()


ktap.main(globals(), scope)
