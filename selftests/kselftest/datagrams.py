# SPDX-License-Identifier: GPL-2.0
"""
A node against a second implementation of the wire format, written from
Documentation/protocol.md, that also sends what no node would.
"""

import hashlib
import random
import select
import socket
import struct
import time

import ktap
from lab import HELD, LOST, OVERDUE, TTL, WAITING, Cluster, Lease, defer, scope, serial, wait_for

HEADER = struct.Struct("!4sBBHIIQIIIIQQQQQ")
FIELDS = ("magic version flags length cluster generation voters drift dst src restart nonce seq "
          "counter offer echo").split()
RECORD = struct.Struct("!BBHQQIBBB")
PREPARE, PROMISE, ACCEPT, ACCEPTED, HELLO = 1, 2, 3, 4, 64
PING, PONG, HEARS, VOTING = 1, 2, 4, 8
GRANT, BUSY = 0, 2

cluster = node, other, stranger = Cluster(start=False)
KEY = bytes.fromhex(cluster.key.read_text().split(":")[1])
MEMBERS = {"nodes": {"n3": "192.0.2.99"}}
for founder in cluster:
    founder.up()
cluster.wait_ready()
for founder in cluster:
    founder.klease("down")
node.up(**MEMBERS)


def digest(text, size):
    return int.from_bytes(hashlib.blake2s(text.encode()).digest()[:size], "big")


def mac(data, key=KEY):
    return hashlib.blake2s(data, key=key, digest_size=16).digest()


def record(kind, name, counter, ttl=TTL):
    return RECORD.pack(kind, 0, RECORD.size + len(name), counter, 0, int(ttl * 1e6), 0,
                       len(name), 0) + name


def hello(flags):
    """It reports membership 1 as stored, with no proposal."""
    voters = digest("n1\0n2\0n3\0", 8)
    body = struct.pack("!QHBQ32xIQQB3IQ", 0, 0, 0, voters, 1, 0, voters, 3,
                       *sorted(digest(name, 4) for name in ("n1", "n2", "n3")), 2 * 10**9)
    return struct.pack("!BBH", HELLO, flags, 4 + len(body)) + body


class Peer:
    """Plays n2."""

    def __init__(self):
        with other.entered():
            self.sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.sock.bind((other.address, 7411))
        self.sock.connect((node.address, 7411))
        self.header = dict(zip(FIELDS, (
            b"KLSE", 1, 2, HEADER.size, digest("lab", 4), 0, digest("n1\0n2\0n3\0", 8), 110000,
            digest("n1", 4), digest("n2", 4), 1, 12345, 0, 0, 777, 0)))

    def pack(self, body, key=KEY, **changes):
        self.header["seq"] += 1
        data = HEADER.pack(*{**self.header, **changes}.values()) + body
        return data + mac(data, key)

    def send(self, body):
        self.sock.send(data := self.pack(body))
        return data

    def receive(self, timeout=0.2):
        """The records of one datagram."""
        self.sock.settimeout(timeout)
        try:
            data = self.sock.recv(2000)
        except (TimeoutError, ConnectionRefusedError):
            return []
        assert len(data) <= 1200
        if data[-16:] != mac(data[:-16]):
            return []  # under a key that this peer does not have
        header = dict(zip(FIELDS, HEADER.unpack_from(data)))
        self.header.update(echo=header["offer"],
                           counter=max(header["counter"], self.header["counter"]))
        body, records = data[header["length"]:-16], []
        while body:
            length = int.from_bytes(body[2:4], "big")
            records.append(body[:length])
            body = body[length:]
        return records

    def expect(self, matches, repeat=lambda: None):
        def look():
            heartbeat = 0
            while True:
                # A slow guest can go on receiving for longer than a peer may be silent.
                if time.monotonic() > heartbeat:
                    self.send(hello(HEARS | VOTING))
                    repeat()
                    heartbeat = time.monotonic() + 0.25
                if not (records := self.receive(0.05)):
                    return None
                for found in filter(matches, records):
                    return found
        return wait_for("a record", look)

    def join(self):
        """What has piled up since the last test says nothing of the present."""
        while select.select([self.sock], [], [], 0)[0]:
            self.receive()
        self.expect(lambda r: r[0] == HELLO and r[1] & HEARS and r[1] & VOTING)
        self.send(hello(HEARS | VOTING))

    def accept(self, name):
        """Asks until it has an answer. Returns the datagram that got it, and the verdict."""
        sent = {}

        def ask():
            counter = self.header["counter"] = self.header["counter"] + 1
            sent[counter] = self.send(record(ACCEPT, name, counter))
        answer = RECORD.unpack_from(self.expect(
            lambda r: r[0] == ACCEPTED and r[RECORD.size:] == name, ask))
        return sent[answer[3]], answer[6]

    def elect(self, lease):
        """Returns the last vote. One that comes after its attempt was given up does not count."""
        votes = []

        def granted(found):
            if found[0] in (PREPARE, ACCEPT) and found[RECORD.size:] == lease.name:
                counter = RECORD.unpack_from(found)[3]
                if found[0] == PREPARE:
                    self.send(record(PROMISE, lease.name, counter, 0))
                else:
                    votes.append(self.send(record(ACCEPTED, lease.name, counter, 0)))
            return lease.state() != WAITING
        self.expect(granted)
        assert lease.state() in (HELD, OVERDUE, LOST)
        return votes[-1]


peer = Peer()


def dropped(kind, datagrams, sock=peer.sock):
    """All are counted under `kind`, and none has any other effect."""
    before = node.status()
    for data in datagrams:
        sock.send(data)
    target = before["dropped"][kind] + len(datagrams)
    after = wait_for(f"drops of kind {kind}",
                     lambda: (s := node.status())["dropped"][kind] >= target and s)
    assert after["dropped"] == {**before["dropped"], kind: target}, (before, after)
    assert (after["rx_datagrams"], after["rx_records"]) == (before["rx_datagrams"],
                                                            before["rx_records"])
    assert after["leases"] <= before["leases"]


def test_votes_both_ways():
    peer.join()

    def verdict_within_a_tenure():
        with scope():
            peer.elect(lease := Lease(node, f"ours{next(serial)}"))
            verdict = peer.accept(lease.name)[1]
            return lease.token() and [verdict]
    assert wait_for("an answer in time", verdict_within_a_tenure) == [BUSY]
    assert peer.accept(b"theirs")[1] == GRANT


def test_an_accept_whose_answer_was_lost_is_answered_again():
    def overflows():
        return other.run("grep", "Udp:", "/proc/net/snmp").splitlines()[1].split()[5]
    peer.join()
    defer(peer.sock.setsockopt, socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 17)
    peer.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
    before = overflows()
    wait_for("a full socket", lambda: peer.send(hello(HEARS | VOTING)) and overflows() != before)
    assert peer.accept(b"unheard")[1] == GRANT


def test_malformed():
    good = record(ACCEPT, b"bad", 2**52)
    dropped("malformed", [
        b"", b"K", bytes(200), peer.pack(good)[:95], peer.pack(good + bytes(1200)),
        peer.pack(bytes(5000)), peer.pack(good, version=2), peer.pack(good, length=5000),
        peer.pack(good, counter=2**53), peer.pack(good + good[:-1]), peer.pack(good + b"\3\0\0\0"),
        peer.pack(record(ACCEPT, b"", 9)), peer.pack(record(ACCEPT, b"a\0b", 9)),
        peer.pack(record(ACCEPT, b"x", 9, ttl=0)), peer.pack(record(ACCEPT, b"x", 2**63))])


def test_a_peer_of_release_0_2_1_is_refused_and_named():
    wait_for("n2 to be down", lambda: not node.peer("n2")["up"])
    dropped("malformed", [peer.pack(record(ACCEPT, b"old", 2**52), flags=0)])
    wait_for("the status", lambda: peer.sock.send(peer.pack(b"", flags=0))
             and "too old" in node.klease("status"))


def test_unauthenticated():
    good = peer.pack(record(ACCEPT, b"forged", 2**52))
    flipped = [good[:i] + bytes([good[i] ^ 1]) + good[i + 1:]
               for i in (5, *range(8, 56), *range(58, len(good)))]
    dropped("auth", [*flipped, good[:-1], good + b"\0", peer.pack(b"", key=bytes(32))])


def test_foreign():
    body = record(ACCEPT, b"foreign", 2**52)
    dropped("foreign", [peer.pack(body, **change) for change in (
        {"cluster": 1}, {"generation": 1}, {"drift": 5000}, {"dst": 1}, {"src": 1},
        {"src": digest("n1", 4)})])


def test_logging_is_rate_limited():
    def lines():
        return node.run("dmesg").count("klease: dropped")
    before, dice = lines(), random.Random(1)
    dropped("malformed", [dice.randbytes(dice.randrange(1300)) for _ in range(500)])
    assert lines() > 0 and lines() - before < 100


def test_replay_keeps_no_dead_owner_alive():
    peer.join()
    data, verdict = peer.accept(b"dead")
    assert verdict == GRANT
    dropped("replay", [data] * 3)
    with stranger.entered(), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.connect((node.address, 7411))
        dropped("replay", [data, peer.pack(hello(PING))], sock)

    def over():
        peer.sock.send(data)
        return not node.status()["leases"]
    wait_for("the entry to go", over)


def test_a_peer_that_is_not_reloaded_votes_and_holds_the_change_up():
    peer.join()
    with cluster.key.open("a") as keys:
        keys.write(node.klease("keygen"))
    node.reload(nodes={"n3": None})
    peer.join()
    peer.elect(Lease(node, "mixed"))
    assert peer.accept(b"older")[1] == GRANT
    wait_for("the hold-up", lambda: peer.send(hello(HEARS | VOTING)) and node.peer("n2")["behind"])
    cluster.key.write_text(f"klease-key-1:{KEY.hex()}")
    node.reload(**MEMBERS)


def test_a_vote_that_stays_away_is_asked_for_again_with_a_prepare():
    peer.join()
    lease = Lease(node, "late")
    peer.expect(lambda r: r[0] == PREPARE and r[RECORD.size:] == lease.name)
    peer.elect(lease)


def test_replay_grants_nothing_after_a_restart():
    peer.join()
    lease = Lease(node, "again")
    recorded = [peer.elect(lease), peer.accept(b"revenant")[0]]
    node.klease("down")
    (node.dir / "n1.state").unlink()
    node.up(**MEMBERS)
    peer.join()
    lease.request()
    dropped("replay", recorded)
    time.sleep(0.2)
    assert not lease.token()


ktap.main(globals(), scope)
