# SPDX-License-Identifier: GPL-2.0
"""The netlink family, through the kernel's own YNL client and our spec."""

import errno
import json
import os
import socket
import sys
from pathlib import Path

import ktap
from lab import Lease, Namespace, scope, wait_for

YNL = Path(os.environ["KERNEL_SOURCE"], "tools/net/ynl")
SPEC = str(Path(__file__).parent.parent.parent / "uapi/klease.yaml")
sys.path.insert(0, str(YNL))
from lib import NlError, YnlFamily  # noqa: E402

KEY = bytes(range(100, 132))
namespace = Namespace()
namespace.ip("link set lo up")
with namespace.entered():
    # The linter checks the spec against the schema; that is slow in a guest.
    ynl, listener = YnlFamily(SPEC, schema=""), YnlFamily(SPEC, schema="")
listener.ntf_subscribe("events")


def member(name="a", address="127.0.0.1", port=7411):
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    return {"name": name, "address": socket.inet_pton(family, address), "port": port}


GOOD = {"cluster": "c", "node": "a", "member": [member()], "key": KEY, "max-ttl": 2 * 10**9,
        "drift-ppm": 110000, "restart": 7, "counter": 1000}


def refusal(operation, request, how=ynl.do):
    try:
        how(operation, request)
    except NlError as error:
        return -error.nl_msg.error, error.nl_msg.extack or {}
    raise AssertionError(f"{operation} took {request}")


def test_queries_need_a_node():
    for answer in (refusal("node-get", {}), refusal("node-stop", {}),
                   refusal("lease-get", {"name": "x"}), refusal("peer-get", {}, ynl.dump)):
        assert answer[0] == errno.ENETDOWN


def test_start_needs_each_attribute():
    for name in GOOD:
        code, extack = refusal("node-start", {k: v for k, v in GOOD.items() if k != name})
        assert code == errno.EINVAL, name
        # Before Linux 6.1, only a message can name it.
        assert (extack.get("miss-type") == name or extack.get("msg")
                == f"KLEASE_A_{name.upper().replace('-', '_')} is missing"), (name, extack)


def test_start_refuses_bad_values_with_extack():
    for code, change in [
        (errno.EINVAL, {"cluster": "a b"}),
        (errno.EINVAL, {"cluster": ""}),
        (errno.EINVAL, {"cluster": "c" * 64}),
        (errno.EINVAL, {"node": "b"}),
        (errno.ERANGE, {"key": KEY[1:]}),
        (errno.EINVAL, {"key": bytes(32)}),
        (errno.ERANGE, {"max-ttl": 10**7 - 1}),
        (errno.ERANGE, {"max-ttl": 2**64 - 1}),
        (errno.ERANGE, {"drift-ppm": 10**6}),
        (errno.ERANGE, {"counter": 2**53}),
        (errno.ERANGE, {"quarantine": 2**63}),
        (errno.EINVAL, {"token": 1}),
        (errno.ERANGE, {"member": [member(port=0)]}),
        (errno.EINVAL, {"member": [member(address="0.0.0.0")]}),
        (errno.EINVAL, {"member": [member(address="fe80::1")]}),
        (errno.EINVAL, {"member": [dict(member(), address=b"12345")]}),
        (errno.EINVAL, {"member": [member(), member(port=1)]}),
        (errno.EINVAL, {"member": [member(), member("b")]}),
        (errno.EINVAL, {"member": [member(), member("b", "::1")]}),
        (errno.E2BIG, {"member": [member(chr(97 + i), port=1 + i) for i in range(10)]}),
        (errno.EADDRNOTAVAIL, {"member": [member(address="192.0.2.1")]}),
    ]:
        got, extack = refusal("node-start", {**GOOD, **change})
        assert got == code and extack.get("msg"), (change, got, extack)


def test_configuring_needs_the_initial_user_namespace():
    error = namespace.run("unshare", "--user", "--map-root-user", "--net", "klease", "down",
                          status=77)
    assert "CAP_NET_ADMIN" in error


def test_replies_and_events_match_the_spec():
    ynl.do("node-start", {
        **GOOD, "no-fast-path": True, "config-file": "/c", "state-dir": "/s",
        "second-key": KEY[::-1],
        "member": [{**member(), "second-address": member()["address"], "second-port": 9}]})
    assert refusal("node-start", GOOD)[0] == errno.EALREADY
    held = Lease(namespace, "b").wait()
    waiting = Lease(namespace, "b")

    node = ynl.do("node-get", {})
    assert (node["node"], node["restart"], node["quorum"], node["reason"]) == ("a", 7, 1, "none")
    assert set(node) == set(ynl.ops["node-get"].yaml["do"]["reply"]["attributes"])
    lease = ynl.do("lease-get", {"name": "b"})
    assert (lease["state"], lease["token"], lease["waiters"]) == ("held", held.token(), 1)
    assert lease["token"] > 1000 and lease["hint-node"] == "a"
    assert refusal("lease-get", {"name": "c"})[0] == errno.ENOENT
    assert refusal("lease-get", {"name": "c" * 256})[0] == errno.EINVAL
    assert refusal("lease-get", {"name": "b"}, ynl.dump)[0] == errno.EINVAL
    assert KEY.hex() not in str([value.hex() for value in node.values() if type(value) is bytes])

    ynl.do("node-stop", {})
    assert not waiting.token()
    listener.check_ntf()
    events = [message["msg"] for message in listener.async_msg_queue]
    assert [event["seq"] for event in events] == list(range(1, len(events) + 1))
    assert [event["event"] for event in events] == [
        "node-up", "node-state", "quorum", "acquired", "owner-hint", "lost", "owner-hint",
        "node-down"]
    assert events[5]["reason"] == "node-down"
    allowed = set(ynl.msgs["event"].yaml["event"]["attributes"])
    assert all(set(event) <= allowed for event in events)


def test_dump_spans_many_messages():
    ynl.do("node-start", GOOD)
    names = sorted(f"{i}".ljust(200, "-") for i in range(300))
    for name in reversed(names):
        Lease(namespace, name)
    assert [lease["name"] for lease in ynl.dump("lease-get", {})] == names
    ynl.do("node-stop", {})


def test_gates_through_both_specs():
    with namespace.entered():
        nf = YnlFamily(SPEC.replace("klease.yaml", "klease_nf.yaml"), schema="")
    address = {"address": socket.inet_aton("192.0.2.9")}
    nf.do("gate-add", {"lease": "x", "mark": 16, "mask": 240})
    nf.do("gate-add", {"lease": "x", **address, "prefix": 24, "ifindex": 1})
    mark, ip = ynl.dump("gate-get", {})
    assert (mark["gate"], mark["gate-type"], mark["reason"]) == ("0x10/0xf0", "mark", "unarmed")
    assert (ip["gate"], ip["name"], ip["ifindex"]) == ("192.0.2.9/24", "x", 1)
    for code, request in [(errno.EEXIST, {"mark": 16, "mask": 240}), (errno.EINVAL, {}),
                          (errno.EINVAL, {"mark": 0}), (errno.EINVAL, {"mark": 1, **address}),
                          (errno.EINVAL, {"address": b"123", "prefix": 1, "ifindex": 1}),
                          (errno.EINVAL, {**address, "prefix": 33, "ifindex": 1}),
                          (errno.ENXIO, {**address, "prefix": 24, "ifindex": 99}),
                          (errno.ERANGE, {"mark": 1, "guard": 2**63})]:
        got, extack = refusal("gate-add", {"lease": "x", **request}, nf.do)
        assert got == code and extack["msg"], request

    namespace.ip("address add 192.0.2.9/24 dev lo")
    assert refusal("gate-del", address, nf.do)[0] == errno.EBUSY
    namespace.ip("address del 192.0.2.9/24 dev lo")
    nf.do("gate-del", address)
    nf.do("gate-del", {"mark": 16, "mask": 240})
    assert not ynl.dump("gate-get", {})


def test_ynl_command_line():
    ynl.do("node-start", {**GOOD, "member": [member(), member("b", port=9)]})
    wait_for("a heartbeat", lambda: ynl.do("node-get", {})["tx-datagrams"])
    peer, = json.loads(namespace.run("python3", YNL / "cli.py", "--no-schema", "--spec", SPEC,
                                     "--dump", "peer-get", "--output-json"))
    assert (peer["node"], peer["port"], peer["fault"]) == ("b", 9, "none") and "up" not in peer


ktap.main(globals(), scope)
