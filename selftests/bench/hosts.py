# SPDX-License-Identifier: GPL-2.0
"""How long a virtual machine is down after its host's power cut."""

import random
import time

from vm.hosts import TTL, Hosts, block, domain, write
from vm.servers import SERVERS, other

from .report import duration, heading, row, target, times
from .rig import exclusion

CUT = "A virtual machine, from its host's power cut until it runs elsewhere"
TRIALS = 3
HOOK = "/etc/libvirt/hooks/qemu.d/klease"
RUNNING = "grep -qm 1 ': running$' < <(exec timeout 300 tail -fn 0 /run/spawned); kill $!"


def bare_creates(hosts: Hosts) -> list[float]:
    """With no hook and no gate. The first start on each host fills its caches."""
    hosts.on_both(f"""chmod -x {HOOK}; pkill -HUP -x libvirtd
        {write("/run/bare.xml", domain("bare", block("/dev/vda")))}""")
    samples = []
    for name in SERVERS * TRIALS:
        start = time.monotonic()
        hosts[name].run("virsh create /run/bare.xml", 600)
        samples.append(time.monotonic() - start)
        hosts[name].run("virsh destroy bare", 600)
    hosts.on_both(f"chmod +x {HOOK}; pkill -HUP -x libvirtd")
    return samples[2:]


def takeovers(hosts: Hosts, step: str) -> list[float]:
    """A host is frozen in place of a power cut, so that it can be the next standby."""
    hosts.run_service(f"disk = /dev/vda reserve=no\nvm = {step}")
    samples, holder = [], "n1"
    for _ in range(TRIALS):
        hosts[other(holder)].begin(RUNNING)
        time.sleep(1 + random.random() * TTL / 2)
        hosts.switch.isolate(holder)
        hosts[holder].pause(True)
        start = time.monotonic()
        hosts[other(holder)].result(RUNNING, 600)
        samples.append(time.monotonic() - start)
        hosts[holder].pause(False)
        hosts.switch.heal()
        hosts.wait(holder, "waiting")
        holder = other(holder)
    hosts.end_service()
    return samples


def vm(_: None) -> None:
    with Hosts() as hosts:
        hosts.start()
        hosts.prepare("libvirt")
        xml = domain("web", block("/dev/mapper/klease-web"))
        hosts.on_both(write("/run/web.xml", xml))
        heading(CUT)
        bare = times(CUT, "a bare virsh create", bare_creates(hosts))
        row("D_A", duration(exclusion(TTL)))
        from_file = times(CUT, "klease, vm = FILE.xml", takeovers(hosts, "/run/web.xml"))
        hosts.on_both("virsh define /run/web.xml")
        defined = times(CUT, "klease, vm = DOMAIN", takeovers(hosts, "web"))
        target("(p50 - D_A) / virsh create, at worst",
               (max(from_file, defined) - exclusion(TTL)) / bare, most=1.5)
