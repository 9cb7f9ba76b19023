# SPDX-License-Identifier: GPL-2.0
"""Keys and fenced writes in klease-log."""

import json
import os
import shutil
import signal
import socket
import struct

import ktap
from log_lab import TOP, Cluster, cleanup, scope, scratch
from waiting import wait_for

PUT_WINDOW = 4096


def fenced(node, key, value, token, lease="db", status=0):
    return node.log("put", key, value, "--lease", lease, "--token", str(token), status=status)


def flap(node, count, size=400):
    """Puts to a few keys, from many clients at once."""
    path = f"/run/klease-log/net-{os.stat(f'/proc/{node.server.pid}/ns/net').st_ino}"
    clients = [cleanup.enter_context(socket.socket(socket.AF_UNIX)) for _ in range(64)]
    for client in clients:
        client.connect(path)
        client.settimeout(90)
    for number in range(0, count, len(clients)):
        for index, client in enumerate(clients):
            entry = bytes(48) + os.urandom(16) + b"\x06" + f"flap{index % 8}\0\0".encode()
            entry += str(number).encode().ljust(size)
            client.sendall(struct.pack(">IBBH32x", 40 + len(entry), 64, 0, 40) + entry)
        for client in clients:
            assert client.recv(40, socket.MSG_WAITALL)[4] == 96
    return str(number)


def test_put_and_get_from_any_node():
    leader, a, b = Cluster().start()
    assert "no key" in a.log("get", "k", status=1)
    a.log("put", "k", "one")
    b.log("put", "k", stdin="two\n\\")
    b.log("put", "kk", "")
    assert leader.log("get", "k") == "two\n\\\n" and a.log("get", "k", "--raw") == "two\n\\"
    assert json.loads(a.log("get", "kk", "--json")) == {"data": ""}

    a.log("put", "x" * 255, stdin="x" * 65536)
    assert "64 KiB" in a.log("put", "k", stdin="x" * 65537, status=64)
    for bad in ([], ["", "v"], ["x" * 256, "v"], ["k", "v", "--lease", "db"],
                ["k", "v", "--token", "1"], ["k", "v", "--lease", "db", "--token", "-1"]):
        a.log("put", *bad, status=64)
    assert b.log("get", "k", "--raw") == "two\n\\"


def test_a_lower_token_is_refused():
    leader, a, b = Cluster().start()
    fenced(a, "k", "five", 5)
    fenced(a, "k", "five again", 5)
    fenced(b, "other", "six", 6)
    assert "token 6" in fenced(a, "k", "late", 5, status=75)
    fenced(a, "third", "one", 1, lease="web")
    leader.stop()
    fenced(b, "k", "late", 5, status=75)
    assert json.loads(b.log("get", "k", "--json")) == {"token": 5, "data": "five again"}


def test_puts_leave_the_entries_alone_and_take_no_more_space_with_time():
    leader, a, b = cluster = Cluster().start()
    assert a.log("append", "--id", "first", "one") == "1\n"
    follower = a.spawn(a.program, "read", "--follow")
    fenced(a, "old", "kept", 7)
    a.log("put", "old", "replaced, but its token stays")
    b.stop()
    flap(a, 3 * PUT_WINDOW)
    size = (a.data / "data.mdb").stat().st_size
    last = flap(a, 12 * PUT_WINDOW)
    assert (a.data / "data.mdb").stat().st_size <= size + (4 << 20)
    assert a.log("append", "two") == "2\n"
    assert [follower.stdout.readline() for _ in range(2)] == ["1\tone\n", "2\ttwo\n"]

    # One node catches up across the gaps, and then fills an empty one.
    b.serve()
    assert b.log("get", "flap0").strip() == last
    leader.lose_disk()
    leader.serve()
    leader.wait_to_vote()
    a.stop()
    a.serve()
    for node in cluster:
        assert node.log("read") == "1\tone\n2\ttwo\n"
        assert node.log("append", "--id", "first", "one") == "1\n"
        fenced(node, "old", "late", 6, status=75)
    b.log("trim", "3")
    assert leader.log("get", "old") == "replaced, but its token stays\n"


def test_a_non_voter_follows_and_serves():
    cluster = Cluster(3, spares=1)
    cluster.start()
    spare = cluster[3]
    (spare.dir / "conf").write_text(
        (cluster[0].dir / "conf").read_text() + f"[non-voters]\n{spare.name} = {spare.address}\n")
    spare.serve()
    assert spare.log("append", "one") == "1\n"
    wait_for("a put", lambda: not spare.attempt("put", "k", "v"))
    assert cluster[0].log("get", "k") == spare.log("get", "k") == "v\n"
    assert cluster[0].status()["members"] == ["n1", "n2", "n3"]


def has_the_sample(node):
    assert node.log("read") == "2\ttwo\n" and node.log("get", "k") == "plain\n"
    fenced(node, "k", "late", 6, status=75)


def test_a_copy_has_the_values_and_the_tokens():
    node, = Cluster(1).start()
    for command in ("append one", "put k fenced --lease db --token 7", "append two", "put k plain",
                    "trim 2"):
        node.log(*command.split())
    online, offline = scratch() / "online", scratch() / "offline"
    node.log("save", online)
    node.stop(signal.SIGTERM)
    node.log("save", offline, "--data-dir", node.data)
    for copy in (online, offline, TOP / "selftests/formats/v2/log.copy"):
        shutil.rmtree(node.data)
        node.log("restore", copy, "--data-dir", node.data, *node.options)
        node.serve()
        has_the_sample(node)
        assert node.log("append", "three") == "3\n"
        node.stop()

    shutil.copytree(TOP / "selftests/formats/v3/log", node.data, dirs_exist_ok=True)
    node.serve()
    has_the_sample(node)


ktap.main(globals(), scope)
