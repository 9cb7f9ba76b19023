# SPDX-License-Identifier: GPL-2.0
"""Two servers, each with QEMU's i6300esb watchdog, and a witness."""


from .cluster import Cluster, mac
from .guest import Guest, wait_for
from .image import Image

SERVERS, WITNESS = ("n1", "n2"), "n3"
TTL = 6
# With this tolerance the watchdog is seconds ahead of the kernel's own timer.
GUARD = "klease guard --timeout 2s --tolerance 2s"
HANG = "insmod /run/klease/modules/spin.ko"


class Guarded(Cluster):
    def __init__(self, max_ttl: int = TTL) -> None:
        super().__init__(Image("stock", aids=["spin", "stall", "impostor"]),
                         settings=f"max-ttl = {max_ttl}s", watched=False)
        self._guards: dict[Guest, int] = {}

    def make_guest(self, name: str) -> Guest:
        return Guest(name, self.image, cable=self.switch.plug(name), mac=mac(name),
                     watchdog="i6300esb")

    def _set_up(self, name: str) -> None:
        super()._set_up(name)
        if name == WITNESS:
            self[name].spawn("exec klease-witness")
        else:
            self[name].run("klease up")

    def revive(self) -> None:
        """Boots those that are off, and waits until both servers could get a lease."""
        self.switch.heal()
        self.boot(*(name for name in self.names if name not in self.guests or not self[name].alive))
        for name in SERVERS:
            wait_for("all voters", lambda: bool(self.status(name)["voters_up"] == 3), limit=120)

    def log(self, name: str) -> str:
        return self[name].run("cat /run/guard.log")

    def start_guard(self, name: str, driver: str = "i6300esb", command: str = GUARD) -> None:
        self[name].run(f"modprobe {driver}; : >/run/guard.log")
        self._guards[self[name]] = self[name].spawn(f"exec {command} 2>/run/guard.log")

    def guard(self, name: str, driver: str = "i6300esb", command: str = GUARD) -> int:
        """Unless it has one. Returns the process ID."""
        if self[name] not in self._guards:
            self.start_guard(name, driver, command)
        wait_for(f"the guard of {name}", lambda: "is guarded" in self.log(name))
        return self._guards[self[name]]

    def guard_both(self) -> None:
        self.revive()
        for name in SERVERS:
            self.guard(name)
        for name in SERVERS:
            self[name].run("cd /var/lib/klease/guards; until [ -e n1 -a -e n2 ]; do sleep .1; done")

    def stop_guard(self, name: str) -> None:
        self[name].end(self._guards.pop(self[name]))
