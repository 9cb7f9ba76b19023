# SPDX-License-Identifier: GPL-2.0
"""Two servers with Debian's Pacemaker, corosync and DLM, two shared disks, and a witness."""

import shlex
from collections.abc import Callable, Sequence
from typing import TypeVar

from .cluster import address
from .guest import Guest, GuestError, wait_for
from .image import TOP
from .ledger import Ledger
from .servers import SERVERS, Booted

T = TypeVar("T")
WITNESS = "n3"
# Emulated machines are slow to answer.
TOKEN_MS = 10000


def corosync_conf(names: Sequence[str], token_ms: int | None) -> str:
    """Without a token, corosync has its defaults."""
    totem = f"token: {token_ms}\ntoken_coefficient: 0" if token_ms else ""
    nodes = "".join(f"node {{\nname: {name}\nnodeid: {name[1:]}\nring0_addr: {address(name)}\n}}\n"
                    for name in names)
    return (f"totem {{\nversion: 2\ncluster_name: demo\n{totem}\n}}\nnodelist {{\n{nodes}}}\n"
            f"quorum {{\nprovider: corosync_votequorum\ntwo_node: {int(len(names) == 2)}\n}}\n"
            "logging {\nto_syslog: yes\n}\n")


class Pacemakers(Booted):
    def __init__(self) -> None:
        super().__init__("pacemaker", ["i6300esb", "dlm", "crc32c_generic"], "max-ttl = 15s",
                         aids=["spin"])
        self.ledgers = {"/dev/vdb": Ledger(), "/dev/vdc": Ledger()}

    def make_guest(self, name: str) -> Guest:
        if name == WITNESS:
            return super().make_guest(name)
        return self.make_server(name, [ledger.path for ledger in self.ledgers.values()], True)

    def start(self) -> None:
        self.start_nodes()
        self[WITNESS].spawn("exec klease-witness")
        conf = shlex.quote(corosync_conf(SERVERS, TOKEN_MS))
        self.on_both(f"""echo {conf} >/etc/corosync/corosync.conf
            echo 'PCMK_logfile=none' >/etc/default/pacemaker
            mkdir -p /etc/ocf; cp -a /usr/lib/ocf/. /etc/ocf
            install -D {TOP}/selftests/cluster/ocf-scribe /etc/ocf/resource.d/test/scribe
            echo '/etc/ocf /usr/lib/ocf none bind' >/etc/fstab; mount -a; sync""")

    def wait(self, what: str, probe: Callable[[], T | None]) -> T:
        try:
            return wait_for(what, probe, limit=240)
        except Exception as error:
            raise GuestError(self.journals()) from error

    def settle(self) -> None:
        """Boots a server that is off, and waits until both are members with nothing to do."""
        self.switch.heal()
        self.boot(*(name for name in SERVERS if not self[name].alive))
        self.wait("both to be online", lambda: "Online: [ n1 n2 ]" in
                  self["n1"].attempt("sleep 2; crm_mon -1", 300)[1])
        self["n1"].run("crm_resource --wait --timeout 300s", 400)
        self.on_both("sync")

    def add_scribe(self, name: str, device: str, group: str = "") -> None:
        xml = f"""<primitive id="{name}" class="ocf" provider="test" type="scribe">
            <instance_attributes id="{name}-a">
              <nvpair id="{name}-d" name="device" value="{device}"/>
            </instance_attributes>
            <operations><op id="{name}-m" name="monitor" interval="10s"/></operations>
            </primitive>"""
        verb, xml = ("--modify -c", f'<group id="{group}">{xml}</group>') if group else ("-C", xml)
        self["n1"].run(f"cibadmin {verb} --scope resources --xml-text {shlex.quote(xml)}", 300)
