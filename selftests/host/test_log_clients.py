# SPDX-License-Identifier: GPL-2.0
"""klease-log and its clients: ids, sockets, and clients that misbehave."""

import contextlib
import os
import socket
import struct
from pathlib import Path

import ktap
from log_lab import Cluster, cleanup, scope

ASK_STATUS = struct.pack(">IBBH32x", 40, 66, 0, 40)


def connect(node):
    client = cleanup.enter_context(socket.socket(socket.AF_UNIX))
    client.connect(f"/run/klease-log/net-{os.stat(f'/proc/{node.server.pid}/ns/net').st_ino}")
    client.settimeout(20)
    return client


def test_an_empty_value_is_a_usage_error():
    node, = Cluster(1).start()
    assert "--id is empty" in node.log("append", "--id", "", "one", status=64)
    node.log("append", "--id=", "one", status=64)
    for option in ("--data-dir", "--node", "-c"):
        assert "is empty" in node.log("serve", option, "", status=64)
    node.log("save", "", status=64)
    assert node.log("read") == ""


def test_an_id_with_other_content_is_a_conflict():
    leader, a, b = Cluster().start()
    assert a.log("append", "--id", "k", "one") == "1\n"
    for _ in ("whole", "trimmed"):
        for node in (leader, a, b):
            for text in ("two", "", "one "):
                assert "entry 1 has this id" in node.log("append", "--id", "k", text, status=65)
            assert node.log("append", "--id", "k", "one") == "1\n"
        a.log("trim", "2")


def test_of_rivals_for_an_id_one_wins():
    """They wait side by side, for want of a majority."""
    leader, a, b = Cluster().start()
    a.stop()
    b.stop()
    rivals = {text: leader.spawn(leader.program, "append", "--id", "k", text) for text in "wxyz"}
    leader.status()
    a.serve()
    winner, = (text for text in rivals if not rivals[text].wait())
    assert sorted(child.returncode for child in rivals.values()) == [0, 65, 65, 65]
    assert a.log("read") == f"1\t{winner}\n"


def test_large_entries_wait_their_turn():
    leader, a, _ = Cluster().start()
    children = [a.spawn("sh", "-c", f"head -c 900000 /dev/zero | {a.program} append")
                for _ in range(12)]
    assert sorted(int(child.communicate()[0]) for child in children) == list(range(1, 13))


def test_a_client_that_never_reads_is_not_buffered_for():
    node, = Cluster(1).start()
    client = connect(node)

    def peak():
        status = Path(f"/proc/{node.server.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0])

    before = peak()
    # Slowly enough for a server that answers them all to keep up.
    with contextlib.suppress(ConnectionError):
        for _ in range(150):
            client.sendall(ASK_STATUS * 1000)
            node.status()
    assert peak() - before < 8192 and node.log("append", "one") == "1\n"


def test_a_client_that_reads_late_gets_every_answer():
    node, = Cluster(1).start()
    client = connect(node)
    client.sendall(ASK_STATUS * 3000)
    answers = client.makefile("rb")
    for _ in range(3000):
        assert b'"node":"n1"' in answers.read(int.from_bytes(answers.read(4), "big") - 4)


def test_there_is_one_server_and_no_socket_that_a_user_could_take():
    node, = Cluster(1).start()
    assert "already running" in node.run(*node.command(), status=78)
    assert "@" not in node.run("cat", "/proc/net/unix")


ktap.main(globals(), scope)
