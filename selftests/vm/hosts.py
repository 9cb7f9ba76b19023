# SPDX-License-Identifier: GPL-2.0
"""Guests that host a nested virtual machine or a container, and what those send and write."""

import itertools
import json
import shlex
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from .cluster import Cluster, address, mac
from .guest import Guest, GuestError, wait_for
from .image import TOP, Image, get_programs
from .ledger import Ledger
from .servers import SERVERS
from .switch import Switch

TTL = 5
PATIENCE = 240
BOOT_DISK = "/var/lib/tiny-guest"
# Pings to this address need no ARP, so a host that is cut off still sends them.
PING = "/bin/busybox ping -q -i 0.2 192.0.2.255"
BRIDGE = """modprobe -a bridge tun; ip link add br0 up type bridge
    ip link set {port} master br0"""
PREPARE_LIBVIRT = f"""mkdir -p /var/log/libvirt /etc/libvirt
    printf 'u libvirt-qemu\\ng kvm\\ng libvirt\\n' | systemd-sysusers - 2>&1
    echo 'stdio_handler = "file"' >/etc/libvirt/qemu.conf
    cp /run/klease/bin/tiny-guest {BOOT_DISK}; truncate -s 1M {BOOT_DISK}"""
IMAGE = "tar -C / -c --dereference bin/busybox | {engine} import - busybox"


def block(path: str) -> str:
    """The BIOS shows the guest only disks that have a boot order."""
    return (f"<disk type='block'><driver name='qemu' type='raw' cache='none'/>"
            f"<source dev='{path}'/><target dev='vdb' bus='virtio'/><boot order='2'/></disk>")


def domain(name: str, devices: str, head: str = "") -> str:
    """It runs tools/tiny-guest.S."""
    return f"""<domain type='qemu'><name>{name}</name>{head}<memory unit='MiB'>16</memory>
        <os><type arch='x86_64' machine='pc'>hvm</type></os><features><acpi/></features>
        <devices>
          <disk><source file='{BOOT_DISK}'/><target dev='vda' bus='virtio'/><readonly/>
            <boot order='1'/></disk>
          {devices}
          <interface type='bridge'><source bridge='br0'/><model type='ne2k_pci'/>
            <rom enabled='no'/><address type='pci' slot='3'/></interface>
          <controller type='usb' model='none'/><memballoon model='none'/>
        </devices></domain>"""


def write(path: str, text: str) -> str:
    return f"echo {shlex.quote(text)} >{path}"


class Frame(NamedTuple):
    host: str
    number: int
    last: bool  # the guest has seen its power button


class Wire:
    """The frames of nested guests and the pings of containers, also from a host that is cut off."""

    def __init__(self, switch: Switch) -> None:
        self.frames: list[Frame] = []
        switch.tap = self._take

    def _take(self, host: str, frame: bytes) -> None:
        kind = frame[12:14].hex()
        if kind == "8100":
            frame = frame[4:]
            kind = frame[12:14].hex()
        if kind == "88b5":
            self.frames.append(Frame(host, int(frame[21:27]), frame[35:36] == b"!"))
        elif kind == "0800" and frame[23] == 1 and frame[34] == 8:
            self.frames.append(Frame(host, int.from_bytes(frame[40:42], "big"), False))

    def hear(self, host: str, count: int = 5) -> None:
        """Waits for more frames from there."""
        start = len(self.frames)
        wait_for(f"frames from {host}", limit=PATIENCE,
                 probe=lambda: sum(frame.host == host for frame in self.frames[start:]) >= count)

    def speakers(self) -> list[str]:
        return [host for host, _ in itertools.groupby(frame.host for frame in self.frames)]


class Hosts(Cluster):
    """n1 and n2 share a disk, and have libvirt, Docker and podman but no systemd. n3 only votes."""

    def __init__(self) -> None:
        self.ledger = Ledger()
        super().__init__(Image("stock"), settings=f"max-ttl = {TTL}s", disks=[self.ledger.path],
                         watched=False)
        self.wire = Wire(self.switch)
        self.supervisors: dict[str, int] = {}
        self._programs = get_programs("engines")
        self._prepared: set[tuple[str, str]] = set()

    def make_guest(self, name: str) -> Guest:
        self._prepared = {entry for entry in self._prepared if entry[0] != name}
        self.supervisors.pop(name, None)
        return Guest(name, self.image, memory=1024, cable=self.switch.plug(name), mac=mac(name),
                     disks=self.disks)

    def _set_up(self, name: str) -> None:
        super()._set_up(name)
        if name in SERVERS:
            self[name].run(f"""set -e; {self._programs}; {BRIDGE.format(port="eth0")}
                ip address flush dev eth0; ip link set br0 address {mac(name)}
                ip address add {address(name)}/24 dev br0
                mount -t cgroup2 none /sys/fs/cgroup
                mkdir -p /etc/klease/services /etc/libvirt/hooks/qemu.d /run/libexec/klease
                configure() {{
                    sed s,@BINDIR@,/run/klease/bin, {TOP}/userspace/dist/$1 >$2; chmod +x $2
                }}
                configure libvirt-hook /etc/libvirt/hooks/qemu.d/klease
                configure oci-runtime /run/libexec/klease/runc
                configure oci-runtime /run/libexec/klease/crun""", 600)
        self[name].run("klease up")

    def start(self) -> None:
        self.boot(*self.names)
        self.wait_ready(*self.names)

    def on_both(self, script: str) -> list[str]:
        for name in SERVERS:
            self[name].begin(f"set -e\n{script}")
        results = [self[name].result(script, 600) for name in SERVERS]
        if any(status for status, _ in results):
            raise GuestError(f"`{script}` gave {results}")
        return [text.strip() for _, text in results]

    def start_daemon(self, name: str, daemon: str) -> None:
        probe = {"libvirtd": "virsh uri", "dockerd": "docker version"}[daemon]
        self[name].spawn(f"exec {daemon}")
        wait_for(daemon, lambda: not self[name].attempt(probe, 600)[0], limit=PATIENCE)

    def prepare(self, engine: str) -> None:
        """Sets libvirt, docker or podman up on each host that has not had that since its boot."""
        for name in SERVERS:
            if (name, engine) not in self._prepared:
                self._prepare(name, engine)
                self._prepared.add((name, engine))

    def _prepare(self, name: str, engine: str) -> None:
        if engine == "libvirt":
            self[name].run(f"set -e; {PREPARE_LIBVIRT}", 600)
            self.start_daemon(name, "libvirtd")
            return
        store = "/var/lib/docker" if engine == "docker" else "/var/lib/containers /dev/shm"
        daemon = {"runtimes": {"klease": {"path": "/run/libexec/klease/runc"}},
                  "bridge": "none", "iptables": False}
        policy = {"default": [{"type": "insecureAcceptAnything"}]}
        self[name].run(f"""set -e; mkdir -p /etc/docker /etc/containers {store}
            for dir in {store}; do mount -t tmpfs tmpfs $dir; done
            {write("/etc/docker/daemon.json", json.dumps(daemon))}
            {write("/etc/containers/policy.json", json.dumps(policy))}""")
        if engine == "docker":
            self.start_daemon(name, "dockerd")
        self[name].run(IMAGE.format(engine=engine), 600)

    def serve(self, name: str) -> None:
        self.supervisors[name] = self[name].spawn("exec klease serve web")

    def describe(self, steps: str, settings: str = "") -> None:
        """The one service is called web."""
        self.on_both(write("/etc/klease/services/web.conf",
                           f"[service]\nttl = {TTL}s\n{settings}\n[steps]\n{steps}"))

    def run_service(self, steps: str, settings: str = "") -> None:
        """On n1, with n2 as its standby."""
        self.describe(steps, settings)
        for name, state in zip(SERVERS, ("running", "waiting")):
            self.serve(name)
            self.wait(name, state)
        self.wire.hear("n1")

    def end_supervisor(self, name: str, signal: str = "TERM") -> None:
        pid = self.supervisors.pop(name)
        self[name].run(f"""kill -{signal} {pid}
            while grep -qs '^State:.[^Z]' /proc/{pid}/status; do sleep 0.2; done""", 600)

    def end_service(self) -> None:
        """The standby goes first."""
        self.switch.heal()
        holders = [name for name in self.supervisors if self.state(name)["state"] != "waiting"]
        for name in sorted(self.supervisors, key=holders.count):
            self.end_supervisor(name)
        self.ledger.wipe()
        self.wire.frames.clear()

    def state(self, name: str) -> Any:
        return json.loads(self[name].run("klease services --json", 600))[0]

    def wait_until(self, name: str, what: str, test: Callable[[Any], bool]) -> Any:
        def reached() -> Any:
            time.sleep(1)
            state = self.state(name)
            return state if test(state) else None
        return wait_for(f"{what} on {name}", reached, limit=PATIENCE)

    def wait(self, name: str, state: str, why: str = "") -> Any:
        return self.wait_until(name, f"the state {state}: {why}",
                               lambda now: now["state"] == state and why in now.get("why", ""))

    def logs(self) -> str:
        return "\n".join(f"{name}:\n{self[name].run('tail -n 20 /run/spawned; : >/run/spawned')}"
                         for name in SERVERS if self[name].alive)
