# SPDX-License-Identifier: GPL-2.0
"""Three guests, each with a new Debian on its own disk, and klease from its packages."""

import re
import shlex
import tempfile
from collections.abc import Sequence
from pathlib import Path

from .cluster import Cluster, mac
from .guest import Guest
from .image import BUILD, HERE, Image, output

BOOT = "system=/dev/vda systemd.wants=agent.service systemd.show_status=error"


def steps(page: Path) -> dict[str, str]:
    """The first shell code after each heading of a page of the manual."""
    sections = (text.split("\n", 1) for text in page.read_text().split("\n## ")[1:])
    return {heading: code[1] for heading, text in sections
            if (code := re.search(r"(?s)```sh\n(.*?)```", text))}


class Machines(Cluster):
    def __init__(self, shared_disks: Sequence[Path] = ()) -> None:
        super().__init__(Image("stock", early=["crc32c_generic", "ext4"]), disks=shared_disks)
        self._directory = tempfile.TemporaryDirectory(dir=BUILD)
        self.dir = Path(self._directory.name)

    def make_guest(self, name: str) -> Guest:
        return Guest(name, self.image, memory=1024, cable=self.switch.plug(name), mac=mac(name),
                     disks=[self.dir / name, *self.disks], options=BOOT)

    def _set_up(self, name: str) -> None:
        self[name].run("systemctl is-system-running --wait || ! systemctl --failed", limit=600)

    def install(self, packages: Path, command: str) -> None:
        """Make the disks, with `command` run in a copy of `packages`, and boot."""
        output(HERE / "make-machine", self.dir / "n1", self.image.release, packages, command)
        for name in self.names[1:]:
            output("cp", "--sparse=always", self.dir / "n1", self.dir / name)
        self.boot(*self.names)

    def copy_configuration(self) -> None:
        """From n1 to the others."""
        for file in ("key", "klease.conf"):
            text = shlex.quote(self["n1"].run(f"cat /etc/klease/{file}"))
            for name in self.names[1:]:
                self[name].run(f"mkdir -p /etc/klease; umask 77; echo {text} >/etc/klease/{file}")
