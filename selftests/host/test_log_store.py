# SPDX-License-Identifier: GPL-2.0
"""klease-log and its store: when that is full, failing, old or saved."""

import os
import shutil
import signal
import subprocess

import ktap
from log_lab import TOP, Cluster, scope, scratch
from waiting import wait_for

MIB = 2**20
FORMATS = TOP / "selftests/formats"


def fill(node, size):
    """Appends until that is refused, and returns the last number."""
    assert 74 in (node.attempt("append", stdin="x" * size) for _ in range(300))
    return node.status()["last"]


def test_the_map_grows():
    node, = Cluster(1).start()
    for _ in range(140):
        node.log("append", stdin="x" * MIB)
    assert "cannot" not in node.said()


def test_a_trim_gets_through_when_the_map_cannot_grow():
    node, = Cluster(1)
    node.serve("prlimit", f"--as={180 * MIB}")
    last = fill(node, MIB)
    node.log("trim", str(last + 1))
    wait_for("room", lambda: not node.attempt("append", "--id", "k", stdin="x" * MIB), 20)


def test_a_map_that_is_full_grows_too():
    node, = cluster = Cluster(1)
    node.env["FIRST_MAP"] = str(4 * MIB)
    cluster.start()
    for number in "123456":
        wait_for("room", lambda: not node.attempt("append", "--id", number, stdin=number * MIB), 20)
    assert "MDB_MAP_FULL" in node.said()
    assert node.log("read", "--raw") == "".join(number * MIB for number in "123456")


def test_a_trim_gets_through_when_all_disks_are_full():
    cluster = Cluster()
    for node in cluster:
        node.data = scratch("24m") / "log"
    leader, a, b = cluster.start()
    b.stop()
    for writer, size in ((leader, MIB), (a, 200000), (a, MIB)):
        last = fill(writer, size)
        # Another program takes what is left.
        for node in cluster:
            subprocess.run(f"head -c 24M /dev/zero >>{node.data}/../other", shell=True,
                           capture_output=True)
        if writer is a:
            a.stop()
            a.serve()
        refusal = writer.log("append", stdin="x" * size, status=74)
        writer.log("trim", str(last + 1))
        wait_for("room", lambda: not writer.attempt("append", "--id", str(last), "more"), 20)
        assert a.log("read") == f"{last + 1}\tmore\n" and "trim the log" in refusal


def test_a_trim_gets_through_after_a_burst_of_small_entries():
    cluster = Cluster()
    for node in cluster:
        node.data = scratch("32m") / "log"
    cluster.start()
    loads = [node.spawn(TOP / "build/bin/log-load", "256", "80", "1000000") for node in cluster]
    assert all("an append failed" in load.communicate()[1] for load in loads)
    node = cluster.by_role()[1]
    node.log("trim", str(node.status()["last"]))
    wait_for("room", lambda: not node.attempt("append", "--id", "k", "more"), 20)
    assert not any("cannot write the store" in node.said() for node in cluster)


def test_one_full_disk_stops_only_its_own_node():
    small, a, b = cluster = Cluster()
    small.data = scratch("20m") / "log"
    for node in (a, b):
        node.env["NO_MODULE"] = "1"
    cluster.start()
    for node in (a, b):
        node.stop()
        del node.env["NO_MODULE"]
        node.serve()
    for number in range(1, 25):
        wait_for("room", lambda: not a.attempt("append", "--id", str(number), stdin="x" * MIB), 20)
    assert "disk is full" in small.log("append", "y", status=74)
    assert "disk is full" in a.peer(small)["problem"] and small.status()["last"] < 24

    a.log("trim", "24")
    wait_for("it to catch up", lambda: small.status()["last"] == 24)
    b.stop()
    assert small.log("append", "y") == "25\n" and "cannot write the store" not in small.said()


def test_a_failed_write_is_no_damage():
    node, = cluster = Cluster(1)
    cluster.start()
    node.log("append", "one")
    (cluster.shared / "fail a write").touch()
    wait_for("the fault", lambda: node.attempt("append", "--id", "k", "two") == 74
             or "cannot write" in node.said())
    wait_for("the store", lambda: "problem" not in node.status(), 20)
    assert "damaged" not in node.said()
    assert node.log("append", "--id", "k", "two") == "2\n"


def test_no_other_fault_is_called_damage():
    node, = Cluster(1)
    for sig in (signal.SIGABRT, signal.SIGSEGV, signal.SIGBUS):
        node.serve("prlimit", "--core=0")
        node.stop(sig)
        assert node.server.returncode == -sig and "damaged" not in node.said(), node.said()

    file = node.data / "data.mdb"
    good = file.read_bytes()
    # As another LMDB, and a machine of 32 bits, would have written it.
    for other, status, cause in ((good[:20] + b"\2" + good[21:], 74, "version"),
                                 (good[4:], 78, "word size")):
        file.write_bytes(other)
        error = node.run(*node.command(), status=status)
        assert cause in error and "damaged" not in error, error

    node.data = scratch("4k")
    for _ in range(2):
        assert "damaged" not in node.run(*node.command(), status=74)


def test_damage_is():
    node, = Cluster(1).start()
    node.log("append", "precious")
    node.stop()
    file = node.data / "data.mdb"
    good = file.read_bytes().rstrip(b"\0")
    for bad in (good.replace(b"precious", b"specious"), good[:8192], os.urandom(len(good)),
                good[:8192] + bytes(len(good) - 8192)):
        file.write_bytes(bad)
        assert "damaged" in node.run(*node.command(), status=74)
        assert file.read_bytes() == bad


def back_up(node):
    node.stop(signal.SIGTERM)
    backup = shutil.copytree(node.data, scratch() / "backup")
    node.serve()
    return backup


def copy_back(node, backup):
    shutil.rmtree(node.data)
    shutil.copytree(backup, node.data)
    node.serve()


def test_a_store_from_a_backup_does_not_vote():
    """Only the leader and a have the entry. a forgets it, and later the leader is away."""
    leader, a, b = Cluster().start()
    backup = back_up(a)
    b.stop()
    leader.log("append", "precious")
    a.stop()
    leader.stop(signal.SIGTERM)
    leader.serve()
    copy_back(a, backup)
    wait_for("it to be noticed", lambda: "copy from the past" in a.status().get("problem", ""), 20)
    leader.stop()
    b.serve()
    b.log("append", "-w", "1s", "--id", "k", "later", status=69)
    leader.serve()
    a.wait_to_vote()
    leader.stop()
    assert b.log("append", "--id", "k", "later") == "2\n"
    assert a.log("read") == "1\tprecious\n2\tlater\n"


def test_a_snapshot_of_a_running_server_is_noticed_and_a_restart_is_not():
    leader, a, b = Cluster().start()
    for node in (a, b, a):
        node.log("append", "x")
        node.stop()
        node.serve()
    a.log("append", "x")
    a.server.send_signal(signal.SIGSTOP)
    backup = shutil.copytree(a.data, scratch() / "backup")
    a.server.send_signal(signal.SIGCONT)
    assert not any("from the past" in node.said() for node in (leader, a, b))
    b.stop()
    a.log("append", "x")
    a.stop()
    copy_back(a, backup)
    wait_for("it to be noticed", lambda: "from the past" in a.said(), 20)


def test_entries_that_differ_are_noticed():
    """No peer that is up knows better, so the copy does its harm."""
    leader, a, b = Cluster().start()
    b.stop()
    backup = back_up(a)
    leader.log("append", "one")
    leader.stop(signal.SIGTERM)
    a.stop()
    copy_back(a, backup)
    b.serve()
    assert b.log("append", "other") == "1\n"
    leader.serve()
    wait_for("it to be noticed", lambda: "differ" in b.peer(leader).get("problem", ""), 20)
    leader.log("read", "-w", "500ms", status=69)


def test_a_new_log_from_a_saved_one():
    n1, n2, n3 = cluster = Cluster()
    cluster.start()
    for text in ("one", "two", "", "x" * MIB):
        n1.log("append", "--id", f"id{len(text)}{text[:3]}", stdin=text)
    n1.log("trim", "2")
    copy, entries = scratch() / "copy", n1.log("read")
    n2.log("save", copy)
    n1.log("append", "too late")
    n1.stop()
    assert "has a store" in n1.log("restore", copy, "--data-dir", n1.data, *n1.options, status=78)

    n1.lose_disk()
    n2.lose_disk()
    n2.log("restore", copy, "--data-dir", n2.data, *n2.options)
    n2.serve()
    assert n2.log("read") == entries
    n2.log("append", "-w", "500ms", "on one disk", status=69)
    # The former log does not mix with it.
    wait_for("the fault", lambda: "another log" in n2.peer(n3).get("problem", ""))
    n3.lose_disk()
    n1.serve()
    n3.serve()
    cluster.wait_for_members()
    n2.stop()
    assert n1.log("read") == entries
    assert n3.log("append", "--id", "id3two", "two") == "2\n" and n3.log("append", "five") == "5\n"


def test_the_last_disk_has_what_was_acknowledged():
    """a has voted for the entry, and has not stored that it was chosen."""
    leader, a, b = cluster = Cluster().start()
    b.lose_disk()
    leader.log("append", "precious")
    copy = scratch() / "copy"
    assert "using this store" in a.log("save", copy, "--data-dir", a.data, status=78)
    a.stop()
    leader.lose_disk()
    before = (a.data / "data.mdb").read_bytes()
    a.log("save", copy, "--data-dir", a.data)
    assert (a.data / "data.mdb").read_bytes() == before and os.listdir(copy.parent) == ["copy"]
    shutil.rmtree(a.data)
    b.log("restore", "-", "--data-dir", b.data, *b.options,
          stdin=copy.read_bytes().decode(errors="surrogateescape"))
    for node in cluster:
        node.serve()
    assert a.log("append", "next") == "2\n"
    assert leader.log("read", "--count", "1") == "1\tprecious\n"


def test_a_bad_copy_restores_nothing():
    node, = Cluster(1).start()
    copy, target = scratch() / "copy", scratch()
    node.log("append", "one")
    node.log("append", "two")
    node.log("save", copy)
    good = copy.read_bytes()
    for bad in (b"", good[:-1], good[:50], good + b"\n", good.replace(b"two", b"too"),
                good[:11] + b"\1" + good[12:], good[:11] + b"\3" + good[12:],
                (node.data / "data.mdb").read_bytes()):
        copy.write_bytes(bad)
        assert "nothing was restored" in node.log("restore", copy, "--data-dir", target,
                                                  *node.options, status=65)
        assert not os.listdir(target)

    node.log("trim", "3")
    node.log("save", copy)
    good = copy.read_bytes()
    node.lose_disk()
    node.log("save", copy, status=69)
    assert copy.read_bytes() == good and os.listdir(copy.parent) == ["copy"]
    node.log("restore", copy, "--data-dir", node.data, *node.options)
    node.serve()
    assert node.log("append", "three") == "3\n" and node.log("read") == "3\tthree\n"


def test_the_samples_open_whole():
    for sample in ("v1/log", "v2/log", "v1/log.copy"):
        node, = Cluster(1)
        if sample.endswith("copy"):
            node.log("restore", FORMATS / sample, "--data-dir", node.data, *node.options)
        else:
            shutil.copytree(FORMATS / sample, node.data)
        for _ in range(2):
            node.serve()
            assert node.log("append", "--id", "kept", "two") == "2\n"
            assert node.log("append", "--id", "new", "four") == "4\n"
            assert node.log("read") == "2\ttwo\n3\tthree\n4\tfour\n"
            node.stop()


ktap.main(globals(), scope)
