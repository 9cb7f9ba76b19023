# SPDX-License-Identifier: GPL-2.0
"""How the cost of services grows with the number of steps and of services."""

from vm.guest import Guest
from vm.image import LOAD_ALL, Image

from .report import heading, row, target

SET_UP = f"""set -e; {LOAD_ALL}; modprobe dummy
    ip link add svc up type dummy; ip address add 10.0.0.1/16 dev svc
    umask 77; klease keygen >/etc/klease/key; mkdir /etc/klease/services; mkfifo /run/log
    printf '[cluster]\\nname=c\\nkey-file=key\\nmax-ttl=20s\\n[nodes]\\na=127.0.0.1' \\
        >/etc/klease/klease.conf
    klease up --node a --wait"""
EVENT = "ip address add 192.0.2.9/24 dev svc; sleep 0.5; ip address del 192.0.2.9/24 dev svc"


def executed(guest: Guest, command: str) -> int:
    before = guest.monitor("query-replay")["icount"]
    guest.run(command, limit=900)
    return int(guest.monitor("query-replay")["icount"] - before)


def costs(guest: Guest, services: int, steps: int) -> dict[str, int]:
    """Each step is an address."""
    guest.run(f"""cd /etc/klease/services; rm -f *.conf
        for s in $(seq {services}); do
            printf '[service]\\nttl = 20s\\n[steps]\\n' >s$s.conf
            printf "ip = 10.0.$s.%d\\n" $(seq {steps}) >>s$s.conf
        done""")

    def until_all_are(state: str) -> str:
        return f"grep -cm {services} ': {state}$' <>/run/log"
    start = (f"for s in $(seq {services}); do klease serve s$s </dev/null &>/run/log & "
             "echo $!; done >/run/pids")
    return {"klease config": executed(guest, "klease config >/dev/null"),
            "start": executed(guest, f"{start}; {until_all_are('running')}"),
            "klease services": executed(guest, "klease services >/dev/null"),
            "an unrelated address comes and goes": executed(guest, EVENT),
            "stop": executed(guest, f"kill $(</run/pids); {until_all_are('stopped')}")}


def supervisor(_: None) -> None:
    """All that a guest executes counts, in a cluster of one node."""
    with Guest("supervisor", Image("stock"), memory=1024, counted=True) as guest:
        guest.run(SET_UP, limit=900)
        guest.spawn("exec sleep infinity <>/run/log")
        costs(guest, 1, 1)  # brings the programs into the guest's memory
        for what, few, many in (("addresses in one service", (1, 10), (1, 100)),
                                ("services", (10, 1), (100, 1))):
            heading(f"Millions of instructions for 10 and for 100 {what}")
            small, large = costs(guest, *few), costs(guest, *many)
            for name in small:
                row(name, f"{small[name] / 1e6:<10.1f}{large[name] / 1e6:.1f}")
            target("ten times as many, at worst", max(large[n] / small[n] for n in small), most=12)
