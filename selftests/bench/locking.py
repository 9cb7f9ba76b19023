# SPDX-License-Identifier: GPL-2.0
"""klease beside DLM and etcd: acquiring, and taking over."""

import statistics
from collections.abc import Iterator
from contextlib import contextmanager

from vm.cluster import address

from .report import duration, heading, percentile, row, target, times
from .rig import ETCD_CLIENT, Rig, exclusion

ACQUIRE = "Uncontended acquire"
KILL = "Holder killed, until another node holds"
POWER_CUT = "Holder's power cut, until another node holds"
PEERS = f"{address('n2')} {address('n3')}"
WIDTH = 128
ROUNDS = 3


def columns(text: str) -> list[list[float]]:
    """From lines of nanoseconds."""
    return [[int(word) / 1e9 for word in column]
            for column in zip(*map(str.split, text.splitlines()))]


@contextmanager
def echoing(rig: Rig) -> Iterator[None]:
    for name in ("n2", "n3"):
        rig[name].spawn("echo $BASHPID >>/run/started; exec bench-locks 0 echo")
        rig[name].run("until ss -uln | grep -q :7500; do sleep 0.1; done")
    yield
    rig.stop_started("n2", "n3")


def killing(rig: Rig, system: str) -> list[float]:
    rig["n2"].spawn(f"bench-locks 1000 heir {system} 70 {address('n1')}")
    rig["n2"].run("until ss -uln | grep -q :7501; do sleep 0.1; done")
    return columns(rig["n1"].run(f"bench-locks 1000 victim {system} 70 {address('n2')}"))[0][10:]


def cycling(rig: Rig, command: str) -> float:
    return float(rig["n1"].run(f"{command} {WIDTH} 5", limit=600))


def latency(rig: Rig) -> None:
    with rig.dlm():
        with echoing(rig):
            floor, klease, dlm, mastered = columns(rig["n1"].run(
                f"bench-locks 1000 latency 1000 {PEERS} klease dlm dlm-mastered", limit=300))
        # They take turns, since the speed of the host wanders.
        killed: dict[str, list[float]] = {"klease": [], "dlm": []}
        cycles: dict[str, list[float]] = {"klease": [], "dlm": []}
        for system in ROUNDS * ["klease", "dlm"]:
            killed[system] += killing(rig, system)
            cycles[system].append(cycling(rig, f"bench-locks 1000 cycle {system}"))
        rates = {system: statistics.median(samples) for system, samples in cycles.items()}
    with rig.etcd():
        etcd, = columns(rig["n1"].run(f"{ETCD_CLIENT} latency 100", limit=600))
        rates["etcd"] = cycling(rig, f"{ETCD_CLIENT} cycle")

    heading(ACQUIRE)
    bare, ours = times(ACQUIRE, "bare UDP", floor), times(ACQUIRE, "klease", klease)
    theirs = times(ACQUIRE, "DLM", dlm), times(ACQUIRE, "etcd", etcd)
    times(ACQUIRE, "DLM, a name that it masters", mastered)
    target("p50, klease / bare UDP", ours / bare, most=1.25)
    target("p50, DLM / klease", theirs[0] / ours, least=1.5)
    target("p50, etcd / klease", theirs[1] / ours, least=25)
    target("p99, klease / DLM", percentile(klease, 99) / percentile(dlm, 99), most=1)

    heading(KILL)
    ours = times(KILL, "klease", killed["klease"])
    target("p50, klease / DLM", ours / times(KILL, "DLM", killed["dlm"]), most=1)
    target("p50, klease / bare UDP", ours / bare, most=4)

    heading(f"Acquires and releases a second, {WIDTH} in flight")
    for system, rate in rates.items():
        row(system, f"{rate:.0f}")
    target("klease / DLM", rates["klease"] / rates["dlm"], least=2)
    target("klease / etcd", rates["klease"] / rates["etcd"], least=50)


def takeovers(rig: Rig, count: int, command: str, settle: float, cut: bool = False) -> list[float]:
    """The guests take turns, so that the holder is etcd's leader in some trials only."""
    samples: list[float] = []
    for i in range(3 * count):
        took = rig.takeover(rig.names[i % 3], rig.names[(i + 1) % 3], command.format(i), settle,
                            cut)
        if took is None:
            row("  a trial is void", "the holder lost its lock before it was stopped")
            continue
        samples.append(took)
        if len(samples) == count:
            break
    return samples


def power_cut(rig: Rig) -> None:
    heading(POWER_CUT)
    ours = []
    for ttl, label, count in ((0.1, "100 ms", 15), (1, "1 s (default)", 3)):
        samples = takeovers(rig, count, f"bench-locks {ttl * 1000:.0f} hold klease cut{{}}", 0.4)
        ours.append(times(POWER_CUT, f"klease, TTL {label}", samples))
        row("  D_A; the slowest", f"{duration(exclusion(ttl))}; {duration(max(samples))}")
        target("p50 - D_A, in ms", (ours[-1] - exclusion(ttl)) * 1e3, most=20)

    # With these timeouts etcd grants 1 s too, but its client does not keep that alive.
    tight = "--heartbeat-interval 50 --election-timeout 500"
    theirs = []
    for label, options in (("tight", tight), ("defaults", "")):
        with rig.etcd(options=options):
            theirs.append(times(POWER_CUT, f"etcd, 2 s lease, {label}",
                                takeovers(rig, 5, f"{ETCD_CLIENT} hold /cut{{}} 2", 2)))
    target("etcd at its best / klease, 100 ms", min(theirs) / ours[0], least=15)

    # A frozen node cannot rejoin, so these cuts are real.
    for label, token_ms in (("500 ms token", 500), ("defaults", None)):
        samples = []
        for _ in range(3):
            with rig.dlm(token_ms):
                samples += takeovers(rig, 1, "bench-locks 0 hold dlm cut", 1, cut=True)
            rig.revive()
        times(POWER_CUT, f"DLM, {label}", samples)


def sharing(rig: Rig) -> None:
    heading("Three nodes contend for one lease")
    grants = list(map(int, rig.everywhere("bench-locks 1000 contend klease one 10")))
    row("grants in 10 s", str(grants))
    target("the least share, in %", 100 * min(grants) / sum(grants), least=20)

    heading("klease_held() and clock_gettime()")
    pairs = [list(map(float, line.split()))
             for line in rig["n1"].run("bench-locks 1000 check").splitlines()]
    row("nanoseconds", ", ".join(f"{statistics.median(c):.0f}" for c in list(zip(*pairs))[::-1]))
    target("their ratio", statistics.median(held / clock for clock, held in pairs), most=2)


def voters(rig: Rig) -> None:
    """The proposer has a guest to itself; the other voters are namespaces in the other two."""
    heading("With more voters: acquire p50, its ratio to bare UDP, and cycles a second")
    homes = {i: rig["n1" if i == 1 else f"n{2 + i % 2}"] for i in range(1, 10)}
    for i, guest in homes.items():
        guest.run(f"""set -e; modprobe macvlan; ip netns add v{i}
            ip link add link eth0 name v netns v{i} type macvlan mode bridge
            ip -n v{i} address add 192.0.2.{100 + i}/24 dev v; ip -n v{i} link set v up""")
    for count in (3, 5, 7, 9):
        nodes = "".join(f"v{i} = 192.0.2.{100 + i}\n" for i in range(1, count + 1))
        rig.everywhere(f"printf '[cluster]\nname=v{count}\nkey-file=key\nmax-ttl=1s\n[nodes]\n"
                       f"{nodes}' >/etc/klease/v.conf")
        inside = {i: f"nsenter --net=/run/netns/v{i}" for i in range(count, 0, -1)}
        for i in inside:
            homes[i].run(f"{inside[i]} klease up -c /etc/klease/v.conf --node v{i} "
                         + "--wait" * (i == 1))
        with echoing(rig):
            floor, klease = (statistics.median(column) for column in columns(
                homes[1].run(f"{inside[1]} bench-locks 1000 latency 300 {PEERS} klease")))
        rate = homes[1].run(f"{inside[1]} bench-locks 1000 cycle klease {WIDTH} 4")
        row(f"{count} voters", f"{duration(klease):10}{klease / floor:<8.2f}{rate}")
        for i in inside:
            homes[i].run(f"{inside[i]} klease down")
    for i, guest in homes.items():
        guest.run(f"ip netns delete v{i}")
