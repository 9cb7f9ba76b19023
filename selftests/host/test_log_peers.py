# SPDX-License-Identifier: GPL-2.0
"""klease-log among its peers: members that follow the voters, lost disks, keys and addresses."""

import signal
import socket

import ktap
from log_lab import Cluster, Writers, cleanup, must, new_key, scope, scratch
from waiting import wait_for


def test_all_machines_are_replaced():
    """The leader while it runs, one that is dead, and one that is killed within the change."""
    cluster = Cluster(3, spares=3)
    old, new = cluster.start(), cluster[3:]
    writers = Writers(old)
    for step, (leaver, joiner) in enumerate(zip(old, new)):
        writers.wait_for_more(*cluster.voters)
        if step == 1:
            leaver.stop()
        cluster.write_files([*old[step + 1:], *new[:step + 1]], on=[joiner])
        joiner.serve()
        writers.add(joiner)
        cluster.agree([*cluster.voters, joiner])
        cluster.agree([*old[step + 1:], *new[:step + 1]])
        if step == 2:
            leaver.stop()
        cluster.wait_for_members()
        leaver.lose_disk()
    new[0].stop()
    writers.wait_for_more(*new[1:])
    writers.check(*new[1:])


def test_a_member_stays_until_its_successor_has_caught_up():
    n1, n2, n3, n4 = cluster = Cluster(3, spares=1)
    cluster.start()
    n1.log("append", "one")
    cluster.agree([n1, n2, n4])
    wait_for("the change", lambda: "n4 is to join, but is down" in n1.log("status"))
    n1.log("append", "two")
    assert "members: n1 n2 n3\n" in n1.log("status")
    n4.serve()
    cluster.wait_for_members()
    # It follows still, and does not count.
    assert n3.log("append", "three") == "3\n" and "n3, up, not a member" in n1.log("status")
    n2.stop()
    n4.stop()
    n1.log("append", "-w", "1s", "on a minority", status=69)


def test_a_leader_that_is_to_leave_gives_up_the_lease():
    """The cluster waits for that, and the leader itself is not reloaded."""
    cluster = Cluster()
    leader, *others = cluster.start()
    cluster.write_files(others)
    others[0].server.send_signal(signal.SIGHUP)
    wait_for("another leader", lambda: leader.status().get("leader", leader.name) != leader.name)
    assert leader.log("append", "one") == "1\n" and "members: n1 n2 n3" in leader.log("status")


def test_the_only_member_hands_the_log_to_a_new_machine():
    """Neither has the other's file, and the new one must not start a log of its own."""
    old, new = cluster = Cluster(1, spares=1)
    cluster.start()
    old.log("append", "one")
    cluster.write_files([new], on=[old])
    cluster.agree([new])
    new.serve()
    cluster.wait_for_members()
    old.stop()
    assert new.log("append", "two") == "2\n"


def test_from_one_member_to_five_and_to_another_one():
    cluster = Cluster(1, spares=4)
    first, *others = cluster
    cluster.start()
    first.log("append", "one")
    cluster.agree(cluster)
    for node in others:
        node.serve()
    cluster.wait_for_members()
    cluster.agree(others[-1:])
    cluster.wait_for_members()
    for node in cluster[:-1]:
        node.stop()
    assert others[-1].log("append", "two") == "2\n"


def test_a_witness_votes_and_never_leads():
    n1, n2, witness, n4 = cluster = Cluster(3, spares=1)
    witness.env["NO_MODULE"] = "1"
    cluster.start()
    n1.log("append", "one")
    n2.stop()
    # It is not reloaded, so it does not know where n4 is.
    cluster.agree([n1, witness, n4])
    n4.serve()
    wait_for("the change", lambda: witness.status()["members"] == ["n1", "n3", "n4"])
    n1.stop()
    assert witness.log("append", "two") == "2\n" and witness.status()["leader"] == "n4"


def test_a_lost_store_is_refilled_after_a_change_of_voters():
    n1, n2, n3, n4 = cluster = Cluster(3, spares=1)
    cluster.start()
    n1.log("append", "one")
    cluster.agree([n1, n2, n4])
    n4.serve()
    n2.lose_disk()
    n2.serve()
    assert n2.log("read", "-w", "20s") == "1\tone\n"
    cluster.wait_for_members()
    n3.stop()
    n2.wait_to_vote()
    n1.lose_disk()
    n1.serve()
    n1.wait_to_vote()
    n4.stop()
    assert n1.log("append", "two") == "2\n"


def test_two_members_outlast_a_lost_disk():
    cluster = Cluster(2)
    cluster.start()
    for number, role in enumerate((0, 1), 1):
        node = cluster.by_role()[role]
        assert node.log("append", "-w", "20s", "x") == f"{number}\n"
        node.lose_disk()
        node.serve()
    assert cluster[0].log("append", "-w", "20s", "x") == "3\n"


def test_a_reload_moves_the_listener():
    n1, n2 = cluster = Cluster(2)
    for node in cluster:
        node.serve()
    n2.address = "192.0.2.102"
    cluster.write_files(cluster)
    n2.server.send_signal(signal.SIGHUP)
    wait_for("the fault", lambda: "cannot listen" in n2.status().get("problem", ""), 20)
    n2.run("ip", "address", "add", "192.0.2.102/24", "dev", "eth0")
    cleanup.callback(n2.run, "ip", "address", "delete", "192.0.2.102/24", "dev", "eth0")

    def listens(address):
        with n1.entered(), socket.socket() as caller:
            return not caller.connect_ex((address, 7411))

    wait_for("the new address", lambda: listens(n2.address))
    assert not listens("192.0.2.2")
    n1.stop()
    n1.serve()
    assert n1.log("append", "one") == "1\n"


def test_a_name_that_does_not_resolve_is_tried_again():
    n1, n2 = cluster = Cluster(2)
    etc = scratch()
    (etc / "hosts").touch()
    (etc / "nsswitch.conf").write_text("hosts: files\n")
    for file in etc.iterdir():
        must("mount", "--bind", file, f"/etc/{file.name}")
        cleanup.callback(must, "umount", f"/etc/{file.name}")
    for node in cluster:
        node.address = f"{node.name}.invalid"
    cluster.write_files(cluster)
    for node in cluster:
        node.serve()
    assert "n2.invalid" in n1.said()
    wait_for("the fault", lambda: "no address" in n1.peer(n2).get("problem", ""))
    (etc / "hosts").write_text("192.0.2.1 n1.invalid\n192.0.2.2 n2.invalid\n")
    assert n1.log("append", "one") == "1\n"


def test_peers_speak_tls_1_3():
    n1, n2 = cluster = Cluster(2)
    with n2.entered():
        wire = cleanup.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM,
                                                   socket.htons(3)))
    cluster.start()
    for node in cluster:
        node.log("append", "a secret entry")
    wire.setblocking(False)
    heard = b""
    try:
        for _ in range(10000):
            heard += wire.recv(65536)
    except BlockingIOError:
        pass
    assert b"secret" not in heard and b"KLOG" not in heard
    # The extension supported_versions, as only a ServerHello has it.
    assert bytes.fromhex("002b00020304") in heard and n1.peer(n2)["encrypted"]


def test_the_key_is_rotated():
    n1, n2 = cluster = Cluster(2)
    old, new = cluster.key, new_key()
    cluster.start()
    for node, keys in ((n1, old + new), (n2, old + new), (n2, new), (n1, new)):
        node.key.write_text(keys)
        node.server.send_signal(signal.SIGHUP)
        n1.log("append", "reloaded")
        node.stop()
        node.serve()
        n2.log("append", "restarted")

    # A connection ends with its key.
    n1.key.write_text(old)
    n1.server.send_signal(signal.SIGHUP)
    for node, other in ((n1, n2), (n2, n1)):
        wait_for("the fault", lambda: "wrong key" in node.peer(other).get("problem", ""))
    assert n1.peer(n2)["state"] == "down"


def test_a_caller_tries_both_keys():
    n1, n2 = cluster = Cluster(2)
    n1.key.write_text(cluster.key + new_key())
    n2.key.write_text(cluster.key + new_key())
    cluster.start()
    assert n2.log("append", "one") == "1\n" and "key" not in n1.said() + n2.said()


def test_another_cluster_with_the_same_key_is_refused():
    n1, n2 = cluster = Cluster(2)
    cluster.name = "other"
    cluster.write_files(cluster, on=[n2])
    n1.serve()
    n2.serve()
    wait_for("the fault", lambda: "another cluster" in n1.peer(n2).get("problem", ""))


ktap.main(globals(), scope)
