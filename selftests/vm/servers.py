# SPDX-License-Identifier: GPL-2.0
"""
Two servers that boot systemd and udev, with klease from `make install`. The third guest
votes, serves their iSCSI disks and is their client. All have a second link, svc.
"""

import json
import os
import re
import shlex
import shutil
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from .cluster import Cluster, address, mac
from .guest import Guest, GuestError, wait_for
from .image import BUILD, HERE, TOP, Image, get_programs, make_disk, output

SERVERS, CLIENT = ("n1", "n2"), "n3"
IQN = "iqn.2026-01.test.klease:disks"
# The target makes each name under /dev/disk/by-id from these.
SERIALS = ("e2d1c", "f5a07")
DISKS = [f"/dev/disk/by-id/wwn-0x6001405{serial:0<25}" for serial in SERIALS]
BASE_MODULES = "udp_tunnel ip6_udp_tunnel dm-mod sd_mod autofs4 8021q tcp_diag nf_tables".split()
MODULES = "iscsi_tcp crc32c_generic xfs ext4 nfsd loop".split()
VERSION, = re.findall(r": postgresql-(\d+)", output("apt-cache", "depends", "postgresql"))
POSTGRESQL = f"postgresql@{VERSION}-main"
PSQL = f"/usr/lib/postgresql/{VERSION}/bin/psql -qAtX -v ON_ERROR_STOP=1"


def blocks(page: str, heading: str) -> list[str]:
    """The shell code of a section of the manual."""
    text = (TOP / "Documentation" / page).read_text()
    return re.findall(r"(?s)```sh\n(.*?)```", text.split(f"\n## {heading}\n")[1].split("\n## ")[0])


class Booted(Cluster):
    """Its servers boot systemd, with a set of programs from get-programs."""

    def __init__(self, programs: str, modules: Sequence[str], settings: str = "",
                 aids: Sequence[str] = ()) -> None:
        super().__init__(Image("stock", early=["crc32c_generic", "ext4"], aids=aids),
                         settings=settings, watched=False)
        self._directory = tempfile.TemporaryDirectory(dir=BUILD)
        self.dir = Path(self._directory.name)
        self.programs = output(TOP / "scripts/get-programs", programs)
        self._install(modules)
        for name in SERVERS:
            make_disk(self.dir / name, 512 << 20)

    def _install(self, modules: Sequence[str]) -> None:
        """With few of the kernel's modules, for depmod reads them all."""
        root, release = self.dir / "installed", self.image.release
        output("make", "-s", "-C", TOP, "install", f"KDIR={self.image.dir}/build", "PREFIX=/usr",
               f"DESTDIR={root}")
        ours = root / "lib/modules" / release
        needed = output("modprobe", "-d", self.image.dir, "-S", release, "-C", os.devnull, "-a",
                        "--show-depends", *BASE_MODULES, *modules)
        theirs = self.image.dir / "lib/modules" / release
        for file in (*re.findall(r"(?m)^insmod (\S+)", needed), *theirs.glob("modules.builtin*"),
                     theirs / "modules.order"):
            shutil.copy(file, ours)
        output("depmod", "-b", root, release)
        (root / "usr/lib/modules").mkdir()

    def make_server(self, name: str, disks: Sequence[Path] = (), watchdog: bool = False) -> Guest:
        """Docker would want AppArmor's parser, which the servers do not have."""
        options = (f"upper=/dev/vda prepare={HERE}/make-server installed={self.dir}/installed "
                   f"programs={self.programs} systemd.show_status=error apparmor=0")
        return Guest(name, self.image, memory=1024, cable=self.switch.plug(name), mac=mac(name),
                     disks=[self.dir / name, *disks], options=options,
                     watchdog="i6300esb" * watchdog)

    def _set_up(self, name: str) -> None:
        if name in SERVERS:
            self[name].run("systemctl is-system-running --wait; true", limit=600)
        else:
            super()._set_up(name)

    def start_nodes(self) -> None:
        self.boot(*self.names)
        self.on_both(f"""mkdir -p /etc/klease/services; umask 77
            echo {self._key} >/etc/klease/key; umask 22
            echo {shlex.quote(self.config())} >/etc/klease/klease.conf
            systemctl enable --now klease""")

    def on_both(self, script: str) -> list[str]:
        with ThreadPoolExecutor() as pool:
            return list(pool.map(lambda name: self[name].run(f"set -e\n{script}", 900), SERVERS))

    def reboot(self, name: str) -> None:
        """In good order. QEMU ends in place of a reset."""
        self[name].begin("systemctl reboot")
        wait_for(f"{name} to go down", lambda: not self[name].alive, limit=300)
        self.boot(name)

    def copy_postgresql_settings(self, source: str) -> None:
        files = self[source].run("tar -C /etc -cz postgresql | base64 -w0")
        self[other(source)].run(f"echo {files} | base64 -d | tar -C /etc -xz")

    def create_table(self, name: str) -> None:
        """The table t, and a role for the client."""
        self[name].run(f"cd /; setpriv --reuid=postgres {PSQL} -c \"create table t (v text); "
                       "create role client login superuser password 'secret'\"")

    def journals(self) -> str:
        command = "journalctl -b -n 60 -o short-monotonic"
        return "\n".join(f"{name}:\n{self[name].run(command, 300)}"
                         for name in SERVERS if self[name].alive)


class Servers(Booted):
    def __init__(self, programs: str = "servers", modules: Sequence[str] = MODULES,
                 settings: str = "", watchdog: bool = False) -> None:
        super().__init__(programs, modules, settings)
        self._with_programs, self._watchdog = get_programs(programs), watchdog
        for serial in SERIALS:
            (self.dir / serial).touch()
            os.truncate(self.dir / serial, 512 << 20)

    def make_guest(self, name: str) -> Guest:
        if name in SERVERS:
            return self.make_server(name, watchdog=self._watchdog)
        return Guest(name, self.image, memory=1024, cable=self.switch.plug(name), mac=mac(name),
                     disks=[self.dir / serial for serial in SERIALS])

    def _set_up(self, name: str) -> None:
        super()._set_up(name)
        if name in SERVERS:
            return
        self[name].run(f"""set -e; klease up; {self._with_programs}
            klease-log serve </dev/null &>/run/log.out &
            modprobe -a 8021q target_core_iblock iscsi_target_mod crc32c
            ip link add link eth0 name svc up type vlan id 2
            ip address add 198.51.100.3/24 dev svc
            mount -t configfs none /sys/kernel/config; cd /sys/kernel/config/target
            group=iscsi/{IQN}/tpgt_1; mkdir -p $group /var/target/pr; lun=0
            for disk in vda:{SERIALS[0]} vdb:{SERIALS[1]}; do
                store=$PWD/core/iblock_0/disk$lun; mkdir -p $store $group/lun/lun_$lun
                echo udev_path=/dev/${{disk%:*}} >$store/control; echo 1 >$store/enable
                echo ${{disk#*:}} >$store/wwn/vpd_unit_serial
                ln -s $store $group/lun/lun_$((lun++))/link
            done
            cd $group; mkdir np/{address(name)}:3260
            echo 0 | tee attrib/authentication attrib/demo_mode_write_protect
            echo 1 | tee attrib/generate_node_acls attrib/cache_dynamic_acls enable""", limit=600)

    def start(self) -> None:
        self.start_nodes()
        self.on_both(f"""systemctl enable --now iscsid
            iscsiadm -m node -T {IQN} -p {address(CLIENT)} -o new
            iscsiadm -m node -o update -n node.startup -v automatic
            systemctl enable --now open-iscsi
            until [ -e {DISKS[0]} -a -e {DISKS[1]} ]; do sleep 0.2; done; sync""")
        self.wait_ready(*self.names)

    def create_database(self) -> None:
        """By the recipe. It runs on n1."""
        create, serve = blocks("recipes.md", "PostgreSQL")[:2]
        self["n1"].run(f"set -e\n{create}", limit=1200)
        self.copy_postgresql_settings("n1")
        for name, state in zip(SERVERS, ("running", "waiting")):
            self[name].run(f"set -e\n{serve}\nsync", limit=300)
            self.wait(name, "db", state)
        self.create_table("n1")

    def wait(self, name: str, service: str, state: str, why: str = "",
             after: int = -1) -> dict[str, Any]:
        """With `after`, for a token above that."""
        def reached() -> dict[str, Any] | None:
            # Polling would take much of an emulated CPU from the service.
            line = self[name].run(f"""grep -m 1 '"event":"service".*"state":"{state}"' \\
                < <(exec timeout 60 klease watch --json {service} 2>&1); kill $! 2>&-; true""", 300)
            now = json.loads(line) if line else {}
            return now if why in now.get("why", "") and now.get("token", 0) > after else None
        try:
            return wait_for(f"{service} to be {state} on {name}", reached, limit=240)
        except Exception as error:
            raise GuestError(self.journals()) from error


def other(name: str) -> str:
    return SERVERS[name == SERVERS[0]]
