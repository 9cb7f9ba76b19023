# SPDX-License-Identifier: GPL-2.0
"""Guests on one switch, each a klease node, and their netlink events."""

import json
import shlex
import sys
import textwrap
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

from .guest import Guest, GuestDied, wait_for
from .image import BUILD, LOAD_ALL, Image, output
from .switch import Switch

Event = dict[str, Any]


def address(name: str) -> str:
    return f"192.0.2.{name[1:]}"


def mac(name: str) -> str:
    return f"02:00:00:00:00:{int(name[1:]):02x}"


class Cluster:
    """Its guests are named n1, n2 and so on. With disks, they load the gates."""

    def __init__(self, image: Image, size: int = 3, settings: str = "",
                 disks: Sequence[Path] = (), watched: bool = True) -> None:
        self.image, self.settings, self.disks = image, settings, disks
        self.names = [f"n{i + 1}" for i in range(size)]
        self.switch, self.watched = Switch(), watched
        self.guests: dict[str, Guest] = {}
        # Each gets "guest", and "at": the host's clock when it arrived.
        self.events: list[Event] = []
        self._key = output(BUILD / "bin/klease", "keygen")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for guest in self.guests.values():
            guest.power_off()

    def __getitem__(self, name: str) -> Guest:
        return self.guests[name]

    def config(self, names: Sequence[str] = ()) -> str:
        nodes = "".join(f"{n} = {address(n)}\n" for n in names or self.names)
        return ("[cluster]\nname = demo\nkey-file = /etc/klease/key\n"
                f"{self.settings}\n[nodes]\n{nodes}")

    def make_guest(self, name: str) -> Guest:
        return Guest(name, self.image, cable=self.switch.plug(name), mac=mac(name),
                     disks=self.disks)

    def boot(self, *names: str) -> None:
        """Power guests on and load the module; their nodes stay down."""
        for name in names:
            self.guests[name] = self.make_guest(name)
        with ThreadPoolExecutor() as pool:
            try:
                list(pool.map(self._set_up, names))
            except BaseException:
                self.__exit__()
                raise

    def _set_up(self, name: str) -> None:
        guest = self[name]
        guest.run(f"""set -e
            ip address add {address(name)}/24 dev eth0
            ip link set eth0 up
            {LOAD_ALL if self.disks else "load-module klease"}
            (umask 77; echo {self._key} >/etc/klease/key)
            echo {shlex.quote(self.config())} >/etc/klease/klease.conf""",
                  limit=600)
        if not self.watched:
            return
        threading.Thread(target=self._collect, args=[guest],
                         daemon=True).start()
        since = time.monotonic()
        guest.spawn("klease watch --json >/dev/port-events")
        self.wait_event("sync", since, guest=name)

    def up(self, *names: str) -> None:
        for name in names:
            self[name].run("klease up")
        self.wait_ready(*names)

    def status(self, name: str) -> Any:
        return json.loads(self[name].run("klease status --json"))

    def gates(self, name: str) -> dict[str, Any]:
        return {gate["gate"]: gate
                for gate in json.loads(self[name].run("klease fence list --json"))}

    def wait_ready(self, *names: str) -> None:
        """Until each of these sees all of these voting."""
        def ready(name: str) -> bool:
            status = self.status(name)
            return (status["quorum"] and not status["quarantine_ns"]
                    and all(peer["voting"] for peer in status["peers"]
                            if peer["node"] in names))
        wait_for("a quorum", lambda: all(map(ready, names)))

    def _collect(self, guest: Guest) -> None:
        try:
            for line in guest.ports["events"].makefile("r"):
                if line.endswith("\n"):
                    self.events.append(dict(json.loads(line), guest=guest.name,
                                            at=time.monotonic()))
        except ConnectionResetError:
            pass  # its power was cut
        # A test that watches the disk or the wire would only time out, and not say why.
        if isinstance(death := guest.death(), GuestDied):
            sys.stderr.write(textwrap.indent(f"{death}\n", "# "))

    def find_events(self, kind: str, since: float, **fields: Any) -> list[Event]:
        return [event for event in list(self.events)
                if event["event"] == kind and event["at"] >= since
                and fields.items() <= event.items()]

    def wait_event(self, kind: str, since: float, **fields: Any) -> Event:
        return wait_for(f"the event {kind} {fields}",
                        lambda: self.find_events(kind, since, **fields))[0]
