# SPDX-License-Identifier: GPL-2.0
"""
The rate of one node on two CPUs that run in parallel, against one CPU. All voters are network
namespaces of one guest, because a host with two cores has none left for other guests. The links
have a delay: without one, each request is answered within its system call, and none share a
datagram.
"""

import statistics
from collections.abc import Sequence

from vm.guest import Guest
from vm.image import Image

from .report import heading, row, target

ROUNDS, WIDTH, SECONDS = 5, 128, 2
# QEMU 7.2 is unsound while the kernel patches its code, so the second CPU comes last.
SET_UP = """set -e; load-module klease; modprobe -a veth bridge sch_netem
    umask 77; klease keygen >/etc/klease/key; ip link add br0 up type bridge
    for i in 1 2 3 4 5 6; do
        ip netns add v$i; ip link add p$i up master br0 type veth peer eth0 netns v$i
        ip -n v$i address add 192.0.2.$i/24 dev eth0; ip -n v$i link set eth0 up
        tc qdisc add dev p$i root netem delay 1ms
    done
    for nodes in '1 2 3' '4 5 6'; do
        conf=/etc/klease/${nodes// }.conf
        printf '[cluster]\\nname=c%s\\nkey-file=key\\nmax-ttl=1s\\n[nodes]\\n' ${nodes// } >$conf
        for i in $nodes; do echo v$i = 192.0.2.$i; done >>$conf
        for i in $nodes; do
            nsenter --net=/run/netns/v$i klease up -c $conf --node v$i --wait &
        done
    done
    wait; echo 1 >/sys/devices/system/cpu/cpu1/online"""


def rate(guest: Guest, nodes: Sequence[str]) -> float:
    """The sum for one process on each CPU, with the node that is given for that CPU."""
    return sum(map(float, guest.run("".join(
        f"taskset -c {cpu} nsenter --net=/run/netns/{node} "
        f"bench-locks 1000 cycle klease {WIDTH} {SECONDS} & " for cpu, node in enumerate(nodes))
        + "wait").split()))


def parallel(_: None) -> None:
    heading("Acquires and releases a second, with three voters in a guest that has two CPUs")
    cases = {"one CPU": ["v1"], "two CPUs, one node": ["v1", "v1"],
             "two CPUs, two clusters": ["v1", "v4"]}
    with Guest("parallel", Image("stock"), cpus=2, memory=1024, parallel=True,
               options="maxcpus=1") as guest:
        guest.run(SET_UP, 300)
        rounds = [[rate(guest, nodes) for nodes in cases.values()] for _ in range(ROUNDS)]
    for case, samples in zip(cases, zip(*rounds)):
        row(case, f"{statistics.median(samples):.0f}")
    shared, apart = (statistics.median(rates[i] / rates[0] for rates in rounds) for i in (1, 2))
    row("two CPUs / one, for two clusters, which share no lock", f"{apart:.2f}")
    target("two CPUs / one, for one node", shared, least=1.6)
