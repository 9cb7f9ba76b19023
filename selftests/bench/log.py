# SPDX-License-Identifier: GPL-2.0
"""klease-log beside etcd, each syncing to the same disks."""

import json
import random
import re
import time

from vm.guest import wait_for

from .holding import SHARE
from .report import duration, heading, row, target, times
from .rig import ETCD_CLIENT, Rig, exclusion

TTL = 1


def measure(rig: Rig, leader: str, command: str) -> tuple[float, list[float]]:
    """On the leader: the rate with 64 clients, and the times with one."""
    rate = float(rig[leader].run(command.format(64), limit=600).split()[0])
    return rate, [int(word) / 1e9 for word in rig[leader].run(command.format(1)).split()[11:]]


def log_leader(rig: Rig) -> str:
    """Once all follow it."""
    def agreed() -> str:
        answers = [rig[name].attempt("klease-log status --json") for name in rig.names]
        states = [{} if failed else json.loads(text) for failed, text in answers]
        ready = all(state.get("role") in ("leader", "follower") for state in states)
        leaders = {state.get("leader", "") for state in states}
        return str(leaders.pop()) if ready and len(leaders) == 1 else ""
    return wait_for("a leader of the log", agreed)


def resume(rig: Rig) -> float:
    """Seconds until a client on another node has an append of the next leader acknowledged."""
    leader = log_leader(rig)
    other = next(name for name in rig.names if name != leader)
    rig.start(other, "log-load 1 60 1000000 t")
    time.sleep(random.uniform(1, 2))
    with rig.stopped(leader, cut=False) as since:
        time.sleep(TTL / 2)
        rig.drain(other)
        took = rig.expect(other, "t-") - since
    rig.stop_started(other)
    return took


def resident(rig: Rig, pids: dict[str, int]) -> float:
    """The most that any server has, in MiB, with the pages of its store."""
    return max(int(re.findall(r"VmRSS:\s*(\d+)", rig[name].run(f"cat /proc/{pid}/status"))[0])
               for name, pid in pids.items()) / 1024


def memory(rig: Rig, pids: dict[str, int]) -> None:
    sizes = []
    for count in (100000, round(1000000 * SHARE)):
        guest = rig[log_leader(rig)]
        last = json.loads(guest.run("klease-log status --json"))["last"]
        guest.run(f"log-load 512 3000 {max(count - last, 1)}", limit=3000)
        sizes.append(resident(rig, pids))
        row(f"resident at {max(count, last)} entries", f"{sizes[-1]:.1f} MiB")
    target("growth of memory", sizes[1] / sizes[0], most=1.3)


def log(rig: Rig) -> None:
    heading("Appends of 64 bytes, synced on ext4: one client, and the rate with 64")
    with rig.etcd("/mnt/etcd"):
        leader = rig.names[rig.everywhere(f"{ETCD_CLIENT} leader").index("true")]
        their_rate, theirs = measure(rig, leader, f"{ETCD_CLIENT} put {{}} 20")
    pids = {name: rig[name].spawn("exec klease-log serve --data-dir /mnt/log")
            for name in rig.names}
    our_rate, ours = measure(rig, log_leader(rig), "log-load {} 20 1000000")
    ratio = times("Append", "klease-log", ours) / times("Append", "etcd", theirs)
    row("a second, klease-log and etcd", f"{our_rate:.0f}, {their_rate:.0f}")
    target("rate, klease-log / etcd", our_rate / their_rate, least=5)
    target("p50, klease-log / etcd", ratio, most=0.5)

    heading("The leader's power cut, until appends resume")
    samples = [resume(rig) for _ in range(5)]
    median = times("Resume", f"klease-log, TTL {TTL} s", samples)
    row("  D_A; the slowest", f"{duration(exclusion(TTL))}; {duration(max(samples))}")
    target("p50 - D_A, in ms", (median - exclusion(TTL)) * 1e3, most=200)

    heading("Memory of klease-log")
    memory(rig, pids)
    for name, pid in pids.items():
        rig[name].run(f"kill {pid}")
