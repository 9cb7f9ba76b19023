# SPDX-License-Identifier: GPL-2.0
"""make demo: a disk and an address fail over among three guests, and then a service."""

import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from vm.cluster import Cluster, Event  # noqa: E402
from vm.guest import GuestError, has_kvm, wait_for  # noqa: E402
from vm.image import Image  # noqa: E402
from vm.ledger import Ledger  # noqa: E402
from vm.neighbour import Neighbour  # noqa: E402
from waiting import TimedOut  # noqa: E402

# A guest that gets no CPU for most of a TTL loses its lease. The demo then takes the next one.
TTLS = (2, 6, 18)
ADDRESS = "192.0.2.100"
# The writer runs outside `klease run`, and the disk has no reservation, so that nothing but the
# gate stops it.
SERVE = f"""set -e; klease fence ip db {ADDRESS}/24 --dev eth0
    token=$(klease acquire db --ttl {{ttl}}s)
    klease fence disk db /dev/vda --name db --no-reserve
    exec scribe /dev/mapper/db $token"""
SERVICE = """[service]
ttl = {ttl}s
[steps]
ip = 198.51.100.100/24 svc
command = exec sleep infinity"""


class TooBusy(Exception):
    pass


class Stage(Cluster):
    """Its waits end as soon as a lease is in trouble that the demo has not caused."""

    def __init__(self, image: Image, ttl: int) -> None:
        self.ttl, self.disk, self.cut_off = ttl, Ledger(), ""
        super().__init__(image, settings=f"max-ttl = {ttl}s", disks=[self.disk.path])

    def find_events(self, kind: str, since: float, **fields: Any) -> list[Event]:
        for event in super().find_events("overdue", 0) + super().find_events("lost", 0):
            if event["name"] != "klease-log" and (
                    event["guest"], event["name"]) != (self.cut_off, "db"):
                raise TooBusy(f"{event['guest']} could not renew '{event['name']}' in time")
        return super().find_events(kind, since, **fields)


def step(text: str) -> None:
    print(f"== {text}", flush=True)


def describe(event: Event) -> str:
    kind, hint = event["event"], event.get("hint")
    if kind == "acquired":
        return f"ACQUIRED '{event['name']}', token {event['token']}"
    if kind in ("overdue", "lost", "released"):
        return f"{kind} '{event['name']}', token {event['token']}"
    if kind == "owner-hint" and not hint:
        return f"hint: '{event['name']}' has no owner"
    if kind == "owner-hint" and hint and hint["node"] != event["guest"]:
        return f"hint: {hint['node']} owns '{event['name']}'"
    if kind in ("gate-opened", "gate-closed"):
        return f"{event['type']} gate {event['gate']} {'opens' if event['open'] else 'shuts'}"
    if kind == "service":
        return f"service {event['name']}: {event['state']}" + f": {event.get('why')}" * (
            "why" in event)
    if kind == "peer-down":
        return f"no longer hears {event['node']}"
    return str(event.get("text", ""))


def print_timeline(events: list[Event], start: float) -> None:
    print("\n    time  node  event")
    for event in sorted(events, key=lambda event: float(event["at"])):
        if event["at"] >= start and event.get("name") != "klease-log" and (text := describe(event)):
            print(f"{event['at'] - start:7.3f}s  {event['guest']:4}  {text}")
    print()


def note(cluster: Cluster, name: str, text: str) -> float:
    at = time.monotonic()
    cluster.events.append({"event": "", "at": at, "guest": name, "text": f"-- {text} --"})
    return at


def await_owner(cluster: Stage, neighbour: Neighbour, since: float) -> Event:
    def serves() -> Event | None:
        for event in cluster.find_events("acquired", since, name="db"):
            written = sum(record.token == event["token"] for record in cluster.disk.records())
            if written > 50 and neighbour.hears(event["guest"]):
                return event
        return None
    return wait_for("an owner that writes and answers", serves, limit=300)


def verdict(disk: Ledger, neighbour: Neighbour, owners: list[str]) -> bool:
    print("\nThe shared disk, as the host reads it:")
    sector = 0
    for run in disk.runs():
        print(f"  sectors {sector:4} to {sector + len(run) - 1:4}: {run[0].guest}, "
              f"token {run[0].token}")
        sector += len(run)
    turns = neighbour.turns(ADDRESS)
    print(f"ARP answers for {ADDRESS}:", ", then ".join(f"{n} from {who}" for who, n in turns))

    problems = disk.violations()
    if [who for who, _ in turns] != owners:
        problems.append("the address did not follow the lease")
    print("\nFAILED: " + "; ".join(problems) if problems else
          "\nPASSED: no record of an old tenure lies after the first of a new one, "
          "and one node at a time answered.")
    return not problems


def move_a_service(cluster: Stage) -> None:
    service = SERVICE.format(ttl=cluster.ttl)
    old, new = (name for name in cluster.names if cluster[name].alive)
    step(f"{old} and {new} serve 'web', which is this file:\n\n{service}\n")
    start = time.monotonic()
    for name, state in ((old, "running"), (new, "waiting")):
        cluster[name].run(f"""set -e; modprobe 8021q
            ip link add link eth0 name svc up type vlan id 2
            mkdir /etc/klease/services; echo '{service}' >/etc/klease/services/web.conf""")
        cluster[name].spawn("klease serve web")
        cluster.wait_event("service", start, guest=name, state=state)

    step(f"Taking the service's link down on {old}, which is otherwise well")
    down = note(cluster, old, "its link svc goes down")
    cluster[old].run("ip link set svc down")
    moved = cluster.wait_event("service", down, guest=new, state="running")
    cluster.wait_event("service", down, guest=old, state="unfit")
    print_timeline(cluster.events, down)
    print(f"{new} ran the service {moved['at'] - down:.3f} s after the link failed. On {new}:\n")
    wait_for("the log", lambda: "moved" in cluster[new].attempt("klease history web")[1], 120)
    for command in ("klease services", "klease history"):
        print(f"$ {command}\n{cluster[new].run(command)}\n")


def fail_over(cluster: Stage, neighbour: Neighbour) -> bool:
    serve = SERVE.format(ttl=cluster.ttl)
    step("n1 takes the lease 'db', and with it the disk and the address; n2 and n3 wait")
    start = time.monotonic()
    cluster["n1"].spawn(serve)
    await_owner(cluster, neighbour, start)
    for name in ("n2", "n3"):
        cluster[name].spawn(serve)
        wait_for("a waiter", lambda: cluster.find_events("acquired", start, guest=name, name="db")
                 or re.search("(?m)^db.*waiting", cluster[name].run("klease list")))

    step("Cutting n1 off from the network; its writer keeps trying")
    isolated = note(cluster, "n1", "the host cuts its network")
    cluster.cut_off = "n1"
    cluster.switch.isolate("n1")
    second = await_owner(cluster, neighbour, isolated)
    cluster.switch.heal()
    note(cluster, "n1", "the host mends its network")
    cluster.wait_ready(*cluster.names)

    step(f"Cutting the power of {second['guest']}")
    cut = note(cluster, second["guest"], "the host cuts its power")
    cluster[second["guest"]].power_off()
    third = await_owner(cluster, neighbour, cut)

    print_timeline(cluster.events, start)
    for event, since, what in ((second, isolated, "network"), (third, cut, "power")):
        print(f"{event['guest']} took over {event['at'] - since:.3f} s after the {what} cut "
              f"(TTL {cluster.ttl} s).")
    print("\nThe gates of n1:\n" + cluster["n1"].run("klease fence list"))
    return verdict(cluster.disk, neighbour, ["n1", second["guest"], third["guest"]])


def play(cluster: Stage) -> bool:
    how = "with KVM" if has_kvm() else "emulated"
    step(f"Booting three guests: Linux {cluster.image.release}, {how}")
    cluster.boot(*cluster.names)
    step("Starting the nodes, which sit out their quarantine")
    cluster.up(*cluster.names)
    print(cluster["n1"].run("klease status"))
    for name in cluster.names:
        cluster[name].spawn(f"exec klease-log serve --ttl {cluster.ttl}s")
    wait_for("the log", lambda: not cluster["n1"].attempt("klease-log read")[0], 120)
    with Neighbour(cluster, ADDRESS) as neighbour:
        if not fail_over(cluster, neighbour):
            return False
    print()
    move_a_service(cluster)
    return True


def main() -> int:
    for stop in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)
    try:
        step("Building the modules for Debian's stock kernel")
        image = Image("stock")
        for ttl in TTLS:
            with Stage(image, ttl) as cluster:
                try:
                    return int(not play(cluster))
                except TooBusy as why:
                    if problems := cluster.disk.violations():
                        raise GuestError("; ".join(problems)) from None
                    step(f"{why}: this machine is too busy for a TTL of {ttl} s")
        raise GuestError("its guests get too little CPU time")
    except KeyboardInterrupt:
        print("\nInterrupted; the guests are gone.", file=sys.stderr)
        return 130
    except (GuestError, TimedOut, subprocess.CalledProcessError) as error:
        print(f"The demo failed: {error}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
