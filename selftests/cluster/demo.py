# SPDX-License-Identifier: GPL-2.0
"""make demo: a lease fails over among three guests."""

import signal
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from vm.cluster import Cluster, Event  # noqa: E402
from vm.guest import GuestError, accelerator, wait_for  # noqa: E402
from vm.image import Image  # noqa: E402

TTL = 2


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
    if kind == "peer-down":
        return f"no longer hears {event['node']}"
    return str(event.get("text", ""))


def print_timeline(events: list[Event], start: float) -> None:
    print("\n    time  node  netlink event")
    for event in sorted(events, key=lambda event: float(event["at"])):
        if event["at"] >= start and (text := describe(event)):
            print(f"{event['at'] - start:7.3f}s  {event['guest']:4}  {text}")
    print()


def fail_over(cluster: Cluster) -> bool:
    serve = f"klease run db --ttl {TTL}s -- sleep 600"
    step("n1 takes the lease 'db'; n2 and n3 wait for it")
    start = time.monotonic()
    cluster["n1"].spawn(serve)
    first = cluster.wait_event("acquired", start)
    for name in ("n2", "n3"):
        cluster[name].spawn(serve)
        wait_for("a waiter", lambda: "waiting" in cluster[name].run("klease list"))

    step("Cutting the power of n1")
    cut = time.monotonic()
    cluster["n1"].power_off()
    second = cluster.wait_event("acquired", cut)
    cluster.wait_event("owner-hint", cut, guest=second["guest"],
                       hint={"node": second["guest"], "token": second["token"]})

    print_timeline([*cluster.events, {"event": "", "at": cut, "guest": "n1",
                                      "text": "-- POWER CUT (by the host) --"}], start)
    print(f"{second['guest']} took over {second['at'] - cut:.3f} s after the cut, with a "
          f"{TTL} s TTL. The token rose by {second['token'] - first['token']}.")
    return bool(second["token"] > first["token"])


def main() -> int:
    for stop in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)
    try:
        step("Building klease.ko for Debian's stock kernel")
        image = Image("stock")
        with Cluster(image, settings=f"max-ttl = {TTL}s") as cluster:
            how = "with KVM" if "kvm" in accelerator() else "emulated"
            step(f"Booting three guests: Linux {image.release}, {how}")
            cluster.boot(*cluster.names)
            step("Starting the nodes, which sit out their quarantine")
            cluster.up(*cluster.names)
            print(cluster["n1"].run("klease status"))
            return not fail_over(cluster)
    except KeyboardInterrupt:
        print("\nInterrupted; the guests are gone.", file=sys.stderr)
        return 130
    except (GuestError, subprocess.CalledProcessError) as error:
        print(f"The demo failed: {error}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
