# SPDX-License-Identifier: GPL-2.0
"""Keeping leases: short ones under stress, and many."""

import json
import os
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from .report import duration, heading, row, target
from .rig import Rig, exclusion

# For trying things out; the targets are for the whole times.
SHARE = float(os.environ.get("BENCH_SHARE", "1"))
SHORT_TTL = 0.1
BEARABLE = 0.85 * SHORT_TTL


def record_standstills(rig: Rig) -> None:
    for name in rig.names:
        rig[name].run("insmod /run/klease/modules/stillness.ko; date")
        rig[name].run(f"date -s @{time.time()}")


def report_standstills(rig: Rig) -> list[list[tuple[float, float]]]:
    stills = [rig[name].standstills() for name in rig.names]
    row("the longest that each guest stood still",
        ", ".join(duration(max((length for _, length in own), default=0)) for own in stills))
    return stills


def explain_losses(rig: Rig) -> int:
    """Returns how many the holder's standing still does not account for."""
    stills = report_standstills(rig)
    events = map(json.loads, rig["n1"].run("cat /run/events").splitlines())
    losses = [event["time_us"] / 1e6 for event in events if event["event"] == "lost"]
    unexplained = 0
    for lost in losses:
        # The others' clocks are only roughly the holder's.
        lengths = [sum(length for end, length in own if lost - SHORT_TTL < end < lost + slack)
                   for own, slack in zip(stills, (0.01, SHORT_TTL, SHORT_TTL))]
        row("a loss; in that term each stood still for", ", ".join(map(duration, lengths)))
        unexplained += lengths[0] < BEARABLE
    return unexplained


def endurance(rig: Rig) -> None:
    heading("Losses of a lease on an idle cluster, in a minute")
    seconds = round(60 * SHARE)
    losses = rig["n1"].run(f"""for ttl in 10 20 30 50 70 100; do
        echo $ttl $(bench-locks $ttl endure {seconds}) & done | sort -n""", limit=seconds + 60)
    for ttl, count in map(str.split, losses.splitlines()):
        row(f"TTL {ttl} ms", count)

    seconds = round(600 * SHARE)
    heading(f"A 100 ms lease for {seconds} s, with 1% loss and its holder under stress")
    rig.everywhere("tc qdisc add dev eth0 root netem loss 1%")
    record_standstills(rig)
    rig["n1"].spawn("echo $BASHPID >>/run/started; exec klease watch --json >/run/events")
    stress = rig["n1"].spawn("exec stress-ng --cpu 2 --vm 1 --vm-bytes 80% --hdd 1 "
                             f"--hdd-bytes 512M --temp-path /mnt --timeout {seconds + 60}")
    rig["n1"].run(f"until (($(pgrep -c -P {stress}) == 4)); do sleep 1; done")
    lost = rig["n1"].run(f"bench-locks {SHORT_TTL * 1e3:.0f} endure {seconds}", limit=seconds + 120)
    rig["n1"].end(stress)
    rig.stop_started("n1")
    row("losses", lost)
    target("losses with no standstill to blame", explain_losses(rig), most=0)


class Load(NamedTuple):
    cpu: float  # of the host, for all guests, in seconds a second
    per_datagram: float


def slab(rig: Rig) -> list[int]:
    return [1024 * int(text.split()[1]) for text in rig.everywhere("grep SUnreclaim /proc/meminfo")]


def load(rig: Rig, seconds: float) -> Load:
    before, start = rig.status("n1"), time.monotonic()
    cpu = -sum(guest.cpu_seconds() for guest in rig.guests.values())
    time.sleep(seconds)
    cpu += sum(guest.cpu_seconds() for guest in rig.guests.values())
    took, after = time.monotonic() - start, rig.status("n1")
    return Load(cpu / took, (after["tx_records"] - before["tx_records"])
                / (after["tx_datagrams"] - before["tx_datagrams"]))


def census(rig: Rig) -> tuple[int, float]:
    held, left = map(int, rig["n1"].run("bench-locks 0 census", limit=300).split())
    return held, left / 1e9


def in_flight(rig: Rig) -> int:
    """Datagrams that have been sent, and have not arrived."""
    return sum(int(status["tx_datagrams"] - status["rx_datagrams"])
               for status in map(rig.status, rig.names))


@contextmanager
def explaining_delays(rig: Rig) -> Iterator[None]:
    """What can make a renewal late: lost datagrams, a guest that stands still, a busy CPU."""
    def softirq_thread() -> list[int]:
        return list(map(int, rig["n1"].run("cat /proc/$(pgrep ksoftirqd)/schedstat").split()[:2]))

    record_standstills(rig)
    missing, before, start = in_flight(rig), softirq_thread(), time.monotonic()
    yield
    took = (time.monotonic() - start) * 1e9
    row("the holder's ksoftirqd ran; waited for the CPU",
        "; ".join(f"{(now - then) / took:.0%}" for now, then in zip(softirq_thread(), before)))
    row("datagrams lost, give or take 0.1 s of traffic", str(in_flight(rig) - missing))
    report_standstills(rig)


def scale(rig: Rig) -> None:
    heading("Many leases with a 10 s TTL: host CPU and bytes for each, on the holder and a voter")
    idle, empty, cpu, size = load(rig, 5), slab(rig), {}, {}
    for first, count in ((0, 10000), (10000, 100000)):
        rig["n1"].run(f"bench-locks 10000 many lease {first} {count}", limit=300)
        since = time.monotonic()
        busy = load(rig, 20)
        sizes = [(full - bare) / count for full, bare in zip(slab(rig), empty)]
        cpu[count], size[count] = (busy.cpu - idle.cpu) / count, max(sizes)
        row(f"{count} leases",
            f"{cpu[count] * 1e6:.1f} us a second; {sizes[0]:.0f}, {sizes[1]:.0f}")
    target("bytes for each", size[100000], most=512)
    target("renewals in a datagram", busy.per_datagram, least=20)
    assert cpu[10000] > 0, "the guests were busier without leases than with them"
    target("growth of CPU for each", cpu[100000] / cpu[10000], most=1.1)
    target("growth of memory for each", size[100000] / size[10000], most=1.1)

    # The watcher never reads, and other leases keep the events coming.
    rig["n1"].spawn("echo $BASHPID >>/run/started; exec klease watch >/dev/null")
    with explaining_delays(rig):
        rig["n1"].run("""sleep 1; kill -STOP $(</run/started)
            for process in 1 2 3; do bench-locks 10000 cycle klease 128 4 & done; wait""")
        dumps = [census(rig)]
        while time.monotonic() < since + 300 * SHARE:
            rig["n1"].run("bench-locks 10000 cycle klease 4 1")
            dumps.append(census(rig))
    rig.stop_started("n1")
    least = min(left for _, left in dumps)
    row(f"{len(dumps)} dumps beside a stuck watcher", f"no lease had under {duration(least)} left")
    row("the same in the median dump", duration(statistics.median(left for _, left in dumps)))
    target("the latest renewal, in TTLs after its time", max(2 / 3 - least / 10, 0), most=0.02)
    target(f"lost in {time.monotonic() - since:.0f} s", 100000 - dumps[-1][0], most=0)


def mass_takeover(rig: Rig) -> None:
    heading("Takeover of 10000 leases with a 3 s TTL")
    rig["n1"].run("bench-locks 3000 many mass 0 10000")
    rig.start("n2", "prlimit --nofile=20000 bench-locks 3000 inherit mass 10000")
    rig.expect("n2", "waiting")
    time.sleep(5)
    assert census(rig)[0] == 10000, "the holder lost leases before it was stopped"
    with rig.stopped("n1", cut=False) as since:
        took = rig.expect("n2", "held") - since
    row("until all are held; D_A", f"{duration(took)}; {duration(exclusion(3))}")
    target("beyond D_A, in s", took - exclusion(3), most=1)
    rig.stop_started("n2")
