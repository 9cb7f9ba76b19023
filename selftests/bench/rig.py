# SPDX-License-Identifier: GPL-2.0
"""Three guests on a bridge, each with a disk, and the daemons that klease is measured beside."""

import fcntl
import io
import random
import select
import shlex
import shutil
import struct
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from vm.cluster import Cluster, address, mac
from vm.guest import Guest, GuestError, wait_for
from vm.image import BUILD, LOAD_ALL, Image, get_programs, make_disk, output
from vm.pacemaker import corosync_conf

TUNSETIFF, IFF_TAP, IFF_NO_PI = 0x400454ca, 0x2, 0x1000
ETCD_CLIENT = BUILD / "bench/bench-etcd"
DRIFT = 0.11


def exclusion(ttl: float) -> float:
    return ttl * (1 + DRIFT) / (1 - DRIFT)


class Rig(Cluster):
    """It must be made in a network namespace of its own."""

    def __init__(self, directory: Path, counted: bool = False) -> None:
        super().__init__(Image("stock", aids=["stillness"]), settings="max-ttl = 10s",
                         watched=False)
        self._directory, self._with_peers = directory, get_programs("peers")
        self._counted = counted
        output("ip", "link", "add", "br0", "address", mac("n254"), "up", "type", "bridge")
        output("ip", "address", "add", f"{address('n254')}/24", "dev", "br0")
        self._bridge = subprocess.Popen([shutil.which("bridge") or "/sbin/bridge", "-batch", "-"],
                                        stdin=subprocess.PIPE, bufsize=0)
        for name in self.names:
            make_disk(directory / name, 2 << 30)

    def __exit__(self, *exception: object) -> None:
        super().__exit__()
        self._bridge.communicate()
        output("ip", "link", "delete", "br0")

    def make_guest(self, name: str) -> Guest:
        tap = io.FileIO("/dev/net/tun", "r+")
        fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TAP | IFF_NO_PI))
        output("ip", "link", "set", name, "up", "master", "br0")
        return Guest(name, self.image, memory=1024, cable=tap, mac=mac(name),
                     disks=[self._directory / name], cache="writeback", counted=self._counted)

    def everywhere(self, command: str, limit: float = 180) -> list[str]:
        with ThreadPoolExecutor() as pool:
            return list(pool.map(lambda name: self[name].run(command, limit), self.names))

    def revive(self) -> None:
        """Boot those that are off, and wait until klease is ready on all."""
        dead = [name for name in self.names if name not in self.guests or not self[name].alive]
        self.boot(*dead)
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda name: self[name].run(
                f"klease up && {LOAD_ALL} && {self._with_peers} && "
                "modprobe -a crc32c_generic ext4 && mount -t ext4 /dev/vda /mnt"), dead))
        self.wait_ready(*self.names)

    def start(self, name: str, command: str) -> None:
        """In the background, with its output going where expect() finds it."""
        self.drain(name)
        self[name].spawn(f"echo $BASHPID >>/run/started; exec {command} >/dev/port-probe")

    def drain(self, name: str) -> None:
        port = self[name].ports["probe"]
        while select.select([port], [], [], 0)[0] and port.recv(65536):
            pass

    def expect(self, name: str, word: str, limit: float = 120) -> float:
        """Returns the host's time when it came."""
        while word not in self.read_line(name, limit):
            pass
        return time.monotonic()

    def read_line(self, name: str, limit: float = 300) -> str:
        port, data = self[name].ports["probe"], b""
        while not data.endswith(b"\n"):
            if not select.select([port], [], [], limit)[0]:
                raise GuestError(f"{name} is silent: {self[name].run('cat /run/spawned')}")
            data += port.recv(65536)
        return data.decode()

    def stop_started(self, *names: str, signal: str = "KILL") -> None:
        for name in names:
            self[name].end("$(cat /run/started; : >/run/started)", signal)

    def stall(self, name: str, seconds: float) -> None:
        """The bridge drops all to and from a guest, whose link stays up."""
        assert self._bridge.stdin
        self._bridge.stdin.write(f"link set dev {name} state 0\n".encode())
        time.sleep(seconds)
        self._bridge.stdin.write(f"link set dev {name} state 3\n".encode())

    def takeover(self, holder: str, heir: str, command: str, settle: float,
                 cut: bool) -> float | None:
        """From stopping the holder's machine until the heir holds; None if it held before."""
        self.start(holder, command)
        self.expect(holder, "held")
        self.start(heir, command)
        time.sleep(settle * random.uniform(1, 2))
        took = None
        if "held" not in self.heard(heir):
            with self.stopped(holder, cut) as since:
                took = self.expect(heir, "held") - since
        self.stop_started(*(name for name in (holder, heir) if self[name].alive))
        return took

    def heard(self, name: str) -> str:
        port = self[name].ports["probe"]
        return port.recv(65536).decode() if select.select([port], [], [], 0)[0] else ""

    @contextmanager
    def stopped(self, name: str, cut: bool) -> Iterator[float]:
        """To its peers, a machine that is frozen is one without power; and it need not boot."""
        since = time.monotonic()
        self[name].pause(True)
        try:
            yield since
        finally:
            if cut:
                self[name].power_off()
            else:
                self[name].pause(False)

    @contextmanager
    def etcd(self, directory: str = "/run/etcd", options: str = "") -> Iterator[None]:
        peers = ",".join(f"{name}=http://{address(name)}:2380" for name in self.names)
        pids = {name: self[name].spawn(
            f"rm -rf {directory}; exec etcd --name {name} --data-dir {directory} {options} "
            f"--initial-cluster {peers} --logger zap --log-level error "
            f"--listen-peer-urls http://{address(name)}:2380 "
            f"--initial-advertise-peer-urls http://{address(name)}:2380") for name in self.names}
        self.everywhere(f"{ETCD_CLIENT} latency 1")
        yield
        for name, pid in pids.items():
            self[name].run(f"kill -9 {pid}")

    @contextmanager
    def dlm(self, token_ms: int | None = None) -> Iterator[None]:
        """With no fencing, which leaves DLM only the time to notice a failure."""
        self.everywhere(f"""set -e; modprobe dlm
            mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
            mkdir -p /etc/corosync /var/lib/corosync /dev/shm /dev/misc
            for device in dlm-control dlm-monitor dlm_plock dlm_bench; do
                ln -sf ../$device /dev/misc
            done
            echo {shlex.quote(corosync_conf(self.names, token_ms))} >/etc/corosync/corosync.conf""")
        daemons = {name: [self[name].spawn("exec corosync -f")] for name in self.names}
        for name in self.names:
            wait_for("corosync", lambda: "Total votes:      3" in self[name].attempt(
                "corosync-quorumtool -s")[1], limit=120)
            daemons[name].append(self[name].spawn(
                "exec dlm_controld --foreground --enable_fencing=0 --enable_startup_fencing=0"))
        self.everywhere("until dlm_tool status | grep -q 'node 3 M'; do sleep 0.5; done; "
                        "dlm_tool join bench")
        yield
        for name in self.names:
            if self[name].alive:
                self[name].run("dlm_tool leave bench")
        for name in self.names:
            if self[name].alive:
                self[name].end(" ".join(map(str, reversed(daemons[name]))))
