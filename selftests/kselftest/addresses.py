# SPDX-License-Identifier: GPL-2.0
"""A node starts with the addresses that it has, and takes the others up when they appear."""

import fcntl
import os
import subprocess
import time
from pathlib import Path

import ktap
from lab import Cluster, Lease, defer, libc, scope, scratch, survives, wait_for

CLONE_NEWNS = 0x20000
RETRY = 2
HOSTS, NSSWITCH = (scratch() / name for name in ("hosts", "nsswitch.conf"))

HOSTS.touch()
NSSWITCH.write_text("hosts: files\n")
assert not libc.unshare(CLONE_NEWNS)
subprocess.run(["sh", "-ec", f"mount --make-rslave /; touch /etc/hosts; mount --bind {HOSTS} "
                f"/etc/hosts; mount --bind {NSSWITCH} /etc/nsswitch.conf"], check=True)


def resolve(**names):
    HOSTS.write_text("".join(f"{address} {name}\n" for name, address in names.items()))


def warnings(node, *args, **changes):
    """Of `up` or `reload`. What stays behind must let go of the pipes, and end with the node."""
    options = node.options(**changes)
    child = node.spawn("klease", *args, *(options if args[0] == "up" else ()))
    defer(lambda: node.spawn("klease", "down").wait())
    said = child.communicate(timeout=60)[1]
    assert not child.returncode, said
    return said


def lookers(node):
    """The processes of klease in its namespace."""
    def is_one(process):
        try:
            return ((process / "comm").read_text() == "klease\n"
                    and (process / "ns/net").samefile(node.path))
        except OSError:
            return False
    return [process for process in Path("/proc").glob("[0-9]*") if is_one(process)]


def test_a_name_is_taken_up_when_it_resolves():
    """For the non-voter n3 and the voter n2."""
    cluster = n1, n2, n3 = Cluster(start=False)
    resolve()
    said = warnings(n1, "up", nodes={"n2": "two", "n3": "three"}, non_voters=["n3"])
    assert "cannot resolve 'two'" in said and "cannot resolve 'three'" in said
    assert "n3 (non-voter) (its address is missing), down" in n1.klease("status")
    for node in (n2, n3):
        node.up(non_voters=["n3"])
    wait_for("n2 to be ignored", lambda: n1.status()["dropped"]["foreign"])
    assert n2.status()["fault"] == "none" and "address" not in n1.peer("n2")

    # Neither edit was meant to be in force yet.
    n1.options(nodes={"n2": None})
    cluster.key.write_text(n1.klease("keygen"))
    resolve(two=n2.address)
    lease = Lease(n1, "x").wait()
    resolve(three=n3.address)
    Lease(n3, "y").wait()
    assert lease.token()
    wait_for("the end of the search", lambda: not lookers(n1))


def test_no_lease_is_lost_while_no_name_resolves():
    cluster = n1, n2, n3 = Cluster(start=False)
    named = {"nodes": {"n1": "one", "n2": "two", "n3": "three"}, "non_voters": ["n3"]}
    resolve(one=n1.address, two=n2.address, three=n3.address)
    for node in cluster:
        assert "resolve" not in warnings(node, "up", **named) and not lookers(node)
    lease = Lease(n3, "x").wait()
    resolve()
    assert warnings(n1, "reload", **named).count("cannot resolve") == 3
    survives(lease)

    # The voters' addresses are stored, its own among them.
    n2.klease("down")
    assert "cannot resolve 'two'" in warnings(n2, "up", "--wait", **named)
    n3.klease("down")
    assert ":9: cannot resolve 'three'" in n3.up(status=78, **named)


def test_a_later_order_ends_the_search():
    n1, = Cluster(1, start=False)
    first = {"nodes": {"a": "first"}, "non_voters": ["a"]}
    resolve()
    warnings(n1, "up", **first)
    n1.reload(max_ttl="3s", status=78)
    time.sleep(RETRY * 1.5)
    looker, = lookers(n1)
    assert (looker / "cwd").samefile("/")

    n1.reload()
    resolve(first="192.0.2.9")
    wait_for("the end of the search", lambda: not lookers(n1))
    assert not n1.status()["peers"]

    resolve()
    assert "cannot resolve" in warnings(n1, "reload", **first) and lookers(n1)
    n1.klease("down")
    wait_for("the end of the search", lambda: not lookers(n1))
    n1.klease("status", status=69)


def test_either_of_its_own_addresses_may_come_late():
    cluster = n1, n2 = Cluster(2, start=False)
    nodes = {node.name: f"198.51.100.{node.name[1]}, {node.address}" for node in cluster}
    n2.ip("address add 198.51.100.2/24 dev eth0")
    n2.up(nodes=nodes)
    assert "198.51.100.1, which this machine does not have" in warnings(n1, "up", nodes=nodes)
    assert "n1 at 192.0.2.1:7411 (its first address is missing)" in n1.klease("status")
    lease = Lease(n1, "x").wait()
    assert "does not have" in warnings(n1, "reload", nodes=nodes)
    n1.ip("address add 198.51.100.1/24 dev eth0")
    wait_for("both networks", lambda: n2.peer("n1")["paths_up"] == 3 and not lookers(n1))

    # A reload gives up no address for one that is not there.
    assert "does not have" in n1.reload(nodes={**nodes, "n1": "198.51.100.1, 192.0.2.9"}, status=78)
    survives(lease)

    n2.klease("down")
    n2.ip(f"address delete {n2.address}/24 dev eth0")
    assert "192.0.2.2, which" in warnings(n2, "up", "--wait", nodes=nodes)
    n2.ip(f"address add {n2.address}/24 dev eth0")
    wait_for("both networks", lambda: n1.peer("n2")["paths_up"] == 3 and not lookers(n2))


def test_it_starts_when_it_has_an_address():
    n1, = Cluster(1, start=False)
    late = {"nodes": {"n1": "192.0.2.9"}}
    assert "starts when it can" in warnings(n1, "up", "--retry", **late)
    n1.klease("down", status=69)
    wait_for("the end of the search", lambda: not lookers(n1))

    warnings(n1, "up", "--retry", **late)
    n1.up(status=78, **late)
    n1.ip("address add 192.0.2.9/24 dev eth0")
    wait_for("the start", lambda: not lookers(n1))
    Lease(n1, "x").wait()


def test_no_lock_that_any_user_can_take_holds_up_a_command():
    n1, = Cluster(1)
    n1.klease("down")
    order = Path(f"/run/klease/net-{os.stat(n1.path).st_ino}.order")
    for path in (n1.dir, *n1.dir.iterdir(), order, order.parent):
        if path.stat().st_mode & 0o066:
            fd = os.open(path, os.O_RDONLY)
            defer(os.close, fd)
            fcntl.flock(fd, fcntl.LOCK_EX)
    n1.up()
    n1.reload()
    n1.klease("down")


ktap.main(globals(), scope)
