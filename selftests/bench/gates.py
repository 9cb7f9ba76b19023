# SPDX-License-Identifier: GPL-2.0
"""
What the gates cost. Rounds with and without the gate alternate in one guest,
and the result is the median of the ratios of neighbouring rounds.
"""

import json
import statistics

from vm.guest import Guest, has_kvm
from vm.image import LOAD_ALL, Image

DISK_ROUNDS = 120
PACKET_ROUNDS = 1200
TARGET = 0.95

SET_UP = f"""set -e; {LOAD_ALL}
    modprobe brd rd_nr=2 rd_size=65536
    for disk in /dev/ram[01]; do dd if=/dev/zero of=$disk bs=1M count=64; done
    for ns in plain gated; do
        ip netns add $ns; ip netns add $ns-peer
        ip -n $ns link add eth0 up type veth peer eth0 netns $ns-peer
        ip -n $ns address add 192.0.2.1/24 dev eth0
        ip -n $ns-peer address add 192.0.2.2/24 dev eth0; ip -n $ns-peer link set eth0 up
    done
    ip -n plain address add 192.0.2.100/24 dev eth0
    klease keygen >/etc/klease/key
    printf '[cluster]\\nname=c\\nkey-file=key\\n[nodes]\\nbench=192.0.2.1' >/etc/klease/klease.conf
    nsenter --net=/run/netns/gated sh -ec 'klease up --wait; klease acquire x --ttl 5s
        klease fence disk x /dev/ram0 --name gated --no-reserve
        klease fence ip x 192.0.2.100/24 --dev eth0'
    dmsetup create plain --table '0 131072 linear /dev/ram1 0'"""


def disk(guest: Guest, pattern: str) -> list[float]:
    """One run of fio, as its start takes longer than a round."""
    jobs = "".join(f" --name={i} --stonewall --filename=/dev/mapper/"
                   + ("gated" if gated else "plain")
                   for i, gated in enumerate(order(DISK_ROUNDS)))
    guest.run(f"fio --rw={pattern} --bs=4k --direct=1 --time_based --runtime=100ms --thread "
              f"--gtod_reduce=1 --output-format=json --output=/run/fio {jobs}", limit=600)
    return [job[pattern[4:]]["iops"] for job in json.loads(guest.run("cat /run/fio"))["jobs"]]


def packets(guest: Guest) -> list[float]:
    rates = guest.run(f"blast 192.0.2.100 192.0.2.2 {PACKET_ROUNDS} "
                      "/run/netns/{plain,gated}{,-peer}")
    return [float(rate) for rate in rates.split()]


def order(rounds: int) -> list[bool]:
    """Whether each round is gated; which of a pair goes first alternates."""
    return [False, True, True, False] * (rounds // 4)


def report(name: str, measured: list[float]) -> None:
    rates = list(zip(order(len(measured)), measured))
    gated = [rate for on, rate in rates if on]
    plain = [rate for on, rate in rates if not on]
    low, ratio, high = statistics.quantiles([a / b for a, b in zip(gated, plain)], n=4)
    print(f"{name:28}{statistics.median(plain):9.0f}{statistics.median(gated):9.0f}"
          f"{ratio:8.3f}  {low:.3f}-{high:.3f}  {'met' if ratio >= TARGET else 'MISSED'}",
          flush=True)


def gates(_: None) -> None:
    """It boots a guest of its own."""
    image = Image("stock")
    with Guest("bench", image, memory=1024) as guest:
        guest.run(SET_UP, limit=600)
        print(f"\nGates, on Linux {image.release}, one CPU, {'kvm' if has_kvm() else 'tcg'}\n"
              f"{'a second':28}{'no gate':>9}{'gate':>9}{'ratio':>8}  quartiles    {TARGET}")
        report("4 KiB random reads", disk(guest, "randread"))
        report("4 KiB random writes", disk(guest, "randwrite"))
        report("UDP round trips", packets(guest))
