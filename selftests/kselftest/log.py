# SPDX-License-Identifier: GPL-2.0
"""klease-log on a cluster of three namespaces."""

import json
import shutil
import signal
import subprocess
from pathlib import Path

import ktap
from lab import (NOBODY, PATIENCE, TTL, Cluster, Namespace, Node, defer, new_key_file, scope,
                 scratch, wait_for)

cluster = n1, n2, n3 = Cluster()
servers = {}


def serve(node, directory=None, *options):
    node.data = directory or node.data
    if directory:
        defer(shutil.rmtree, directory, True)
    servers[node] = node.spawn("klease-log", "serve", "--data-dir", node.data, "--ttl", f"{TTL}s",
                               *options)
    wait_for("the server", lambda: status(node) or servers[node].poll())


def stop(node):
    servers[node].kill()
    servers[node].wait()


def log(node, command, *args, **options):
    """In a guest that is short of CPU time, a large entry can take longer than the default wait."""
    wait = [] if command == "serve" else ["-w", f"{PATIENCE}s"]
    return node.run("klease-log", command, *wait, *args, **options)


def status(node):
    return json.loads(node.spawn("klease-log", "status", "--json").communicate()[0] or "{}")


def voting(*nodes):
    for node in nodes:
        wait_for("its vote", lambda: status(node)["role"] != "blank")


def start():
    """Returns the leader and the followers."""
    for node in cluster:
        serve(node, scratch())
    voting(*cluster)
    name = wait_for("a leader", lambda: status(n1).get("leader"))
    return sorted(cluster, key=lambda node: node.name != name)


def test_commands_from_any_node():
    start()
    follower = n3.spawn("klease-log", "read", "--follow", "-w", f"{PATIENCE}s")
    every_byte = bytes(range(256)).decode(errors="surrogateescape")
    assert log(n1, "append", "one") == "1\n"
    assert log(n2, "append", stdin="two\n\033[mé") == "2\n"
    assert log(n3, "append", "") == "3\n"
    lines = ["1\tone\n", "2\ttwo\\n\\x1b[mé\n", "3\t\n"]
    assert [follower.stdout.readline() for _ in lines] == lines
    assert log(n1, "read") == log(n2, "read", "--quorum") == "".join(lines)
    assert log(n2, "read", "--from", "9") == ""

    assert "1048576" in log(n1, "append", stdin=every_byte * 4096 + "x", status=64)
    assert log(n1, "append", stdin=every_byte * 4096) == "4\n"
    entry = json.loads(log(n2, "read", "--from", "4", "--json"))
    assert entry == {"index": 4, "data_hex": bytes(range(256)).hex() * 4096}
    assert log(n3, "read", "--raw", "--count", "1") == "one"

    assert log(n1, "append", "--id", "k", "five") == "5\n"
    assert "ends at 5" in log(n2, "trim", "7", status=1)
    log(n2, "trim", "6")
    assert "trimmed" in log(n3, "read", "--from", "5", status=1)
    assert log(n3, "append", "--id", "k", "five") == "5\n"
    assert "other content" in log(n3, "append", "--id", "k", "six", status=65)
    assert log(n3, "append", "six") == "6\n" and log(n1, "read") == "6\tsix\n"
    assert "entries: 6 to 6" in log(n1, "status")

    assert "group klease" in n1.run(*NOBODY, "klease-log", "read", status=77)
    assert "already running" in log(n1, "serve", "--data-dir", scratch(), status=78)
    assert "no server" in log(Namespace(), "read", status=69)


def test_a_retry_across_a_failover_appears_once():
    leader, a, b = start()
    for node in (a, b):
        servers[node].send_signal(signal.SIGSTOP)
    log(leader, "append", "--id", "k", "-w", "1s", "again", status=69)
    stop(leader)
    for node in (a, b):
        servers[node].send_signal(signal.SIGCONT)
    assert log(a, "append", "--id", "k", "again") == "1\n"
    b.run("log-load", "8", "600", "2000", limit=700)
    serve(leader)
    wait_for("it to catch up", lambda: status(leader)["last"] >= 2001, 300)
    assert log(leader, "read").count("again") == 1 and status(leader)["last"] == 2001


def test_a_node_that_lost_its_disk_does_not_vote():
    """Only the leader and a have the entry. Then a loses it, and the leader is away."""
    leader, a, b = start()
    stop(b)
    log(leader, "append", "precious")
    stop(leader)
    stop(a)
    serve(a, scratch())
    serve(b)
    log(b, "append", "-w", f"{2 * TTL}s", "--id", "k", "later", status=69)
    assert status(a)["role"] == "blank"
    serve(leader)
    voting(a)
    stop(leader)
    assert log(b, "append", "--id", "k", "later") == "2\n"
    assert log(a, "read") == "1\tprecious\n2\tlater\n"


def test_a_full_disk():
    small = scratch()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=600k", "tmpfs", small], check=True)
    defer(subprocess.run, ["umount", "-l", small])
    serve(n1, scratch())
    serve(n2, small / "log")
    serve(n3, scratch())
    voting(*cluster)
    stop(n3)
    assert "cannot write" in log(n2, "append", "--id", "k", stdin="x" * 2**20, status=74)
    wait_for("the fault", lambda: "full" in status(n1)["peers"][0].get("problem", ""))
    assert "cannot write" in log(n1, "append", "small", status=74)
    log(n1, "trim", "1")
    subprocess.run(["mount", "-o", "remount,size=30m", small], check=True)
    wait_for("room", lambda: "problem" not in {**status(n2), **status(n1)["peers"][0]})
    assert log(n1, "append", "--id", "k", stdin="x" * 2**20) == "1\n"


def test_a_damaged_store_is_refused_and_refilled():
    leader, a, _ = start()
    log(a, "append", "precious")
    stop(a)
    file = a.data / "data.mdb"
    file.write_bytes(file.read_bytes().replace(b"precious", b"specious"))
    assert "damaged" in log(a, "serve", "--data-dir", a.data, status=74)
    serve(a, scratch())
    assert log(a, "read") == "1\tprecious\n"
    stop(a)
    stop(leader)
    assert "store of node" in log(leader, "serve", "--data-dir", a.data, status=78)


def test_no_user_can_stand_in_for_the_server():
    """Not even one of the group klease, whose members may use the log."""
    groups = scratch() / "group"
    groups.write_text("klease:x:4242:\n")
    client = ["unshare", "--mount", "sh", "-c", f'mount --bind {groups} /etc/group && exec "$@"',
              "-", "klease-log"]
    alone, = Cluster(1)
    squatter = alone.spawn("python3", "-c", """if True:
        import os, socket
        os.makedirs("/run/klease-log", exist_ok=True)
        path = f"/run/klease-log/net-{os.stat('/proc/self/ns/net').st_ino}"
        if os.path.exists(path):
            os.unlink(path)
        door = socket.socket(socket.AF_UNIX)
        door.bind(path)
        os.setgid(4242)
        os.setuid(65534)
        door.listen()
        print(flush=True)
        input()""")
    assert squatter.stdout.readline()
    assert "neither root nor" in alone.run(*client, "append", "-w", "1s", "secret", status=77)
    serve(alone, scratch())
    assert alone.run(*client, "append", "one") == "1\n"


def test_a_witness_takes_the_place_of_the_leader():
    """The cluster waits for the leader to give up its lease, and does not reload that node."""
    own = Cluster()
    for node in own:
        serve(node, scratch())
    name = wait_for("a leader", lambda: status(own[0]).get("leader"))
    leader, a, b = sorted(own, key=lambda node: node.name != name)
    log(a, "append", "one")
    witness, changed = Node(own, "n4", "192.0.2.4"), {leader.name: None, "n4": "192.0.2.4"}
    options = witness.options(nodes=changed)
    witness.spawn("klease-witness", *options)
    serve(witness, scratch(), *options[:4])
    a.reload(nodes=changed)
    b.reload("--wait", nodes=changed)
    for node in (a, b, witness):
        wait_for("the members", lambda: (now := status(node))["members"] == [
            *sorted((a.name, b.name)), "n4"] and "change" not in now)
    stop(leader)
    stop(a)
    assert log(witness, "append", "two") == "2\n" and status(witness)["leader"] == b.name


def test_a_peer_needs_the_key():
    config, key = scratch() / "conf", new_key_file()
    config.write_text(cluster.config(key_file=key))
    serve(n1, scratch())
    serve(n2, scratch(), "-c", config)
    peer = wait_for("the fault", lambda: "problem" in (p := status(n1)["peers"][0]) and p)
    assert peer["state"] == "down" and "wrong key" in peer["problem"]
    key.write_text(key.read_text() + cluster.key.read_text())
    wait_for("the peer", lambda: status(n1)["peers"][0]["state"] == "blank")


def test_store_of_release_0_2_1():
    alone, = Cluster(1)
    sample = Path(__file__).parent.parent / "formats/v1/log"
    serve(alone, shutil.copytree(sample, scratch() / "log"))
    assert log(alone, "append", "--id", "kept", "two") == "2\n"
    assert log(alone, "append", "four") == "4\n"
    assert log(alone, "read") == "2\ttwo\n3\tthree\n4\tfour\n"


ktap.main(globals(), scope)
