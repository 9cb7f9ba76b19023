# SPDX-License-Identifier: GPL-2.0
"""The parts of libklease that need no module, called directly."""

import ctypes
import errno
import os
import re
import shutil
import socket
import tempfile
from pathlib import Path

import ktap

TOP = Path(__file__).resolve().parent.parent.parent
V1 = TOP / "selftests/formats/v1"
ENUMS = ("state", "reason", "fault", "event", "policy", "gate_type", "change", "role", "awaits")

lib = ctypes.CDLL(TOP / "build/lib/libklease.so", use_errno=True)
for function in ("error", "config_cluster", "config_node_name", *(f"{e}_name" for e in ENUMS)):
    getattr(lib, f"klease_{function}").restype = ctypes.c_char_p
lib.klease_config_load.restype = lib.klease_config_load_partial.restype = ctypes.c_void_p
lib.klease_config_max_ttl.restype = ctypes.c_uint64


def duration(text):
    ns = ctypes.c_uint64()
    return lib.klease_parse_duration(text.encode(), ctypes.byref(ns)) or ns.value


def load(text, how=lib.klease_config_load):
    with tempfile.NamedTemporaryFile("w") as file:
        file.write(text)
        file.flush()
        return ctypes.c_void_p(how(file.name.encode()))


def address(config, node, which):
    """As (host, port), or the error."""
    raw = ctypes.create_string_buffer(128)
    length = lib.klease_config_node_address(config, node, which, raw)
    return length if length < 0 else (socket.inet_ntoa(raw[4:8]), int.from_bytes(raw[2:4], "big"))


def test_durations():
    for text, ns in (("250ms", 250 * 10**6), ("1.5s", 15 * 10**8), ("7us", 7000),
                     ("2min", 120 * 10**9), ("1h", 3600 * 10**9)):
        assert duration(text) == ns, text
    for text in ("", "5", "s", "-1s", "1e3s", "1 fortnight", "9" * 30 + "h"):
        assert duration(text) < 0 and text.encode() in lib.klease_error(), text


def test_every_value_has_the_name_of_the_spec():
    header = (TOP / "uapi/linux/klease_netlink.h").read_text()
    for enum in ENUMS:
        body = re.search(rf"enum klease_{enum} {{(.*?)}}", header, re.S)[1]
        words = re.findall(rf"KLEASE_{enum.upper()}_(\w+)", body)
        name = getattr(lib, f"klease_{enum}_name")
        for value, word in enumerate(words, int("= 1" in body)):
            assert name(value).decode() == word.lower().replace("_", "-"), (enum, value)
        assert name(value + 1) == name(2**31) == b"unknown"


def test_nodes_are_numbered_voters_first():
    config = load("[cluster]\nname = c\nkey-file = k\nmax-ttl = 2s\n"
                  "[non-voters]\na = 192.0.2.1\n"
                  "[nodes]\nz = 192.0.2.3:9, 198.51.100.3\nm = 192.0.2.2\n")
    assert [lib.klease_config_node_name(config, i) for i in range(4)] == [b"m", b"z", b"a", None]
    assert (lib.klease_config_cluster(config), lib.klease_config_voters(config),
            lib.klease_config_max_ttl(config)) == (b"c", 2, 2 * 10**9)
    assert address(config, 1, 0) == ("192.0.2.3", 9)
    assert address(config, 1, 1) == ("198.51.100.3", 7411)
    assert address(config, 0, 1) == address(config, 3, 0) == -errno.ENOENT

    assert not lib.klease_config_set_node(config, b"a") and lib.klease_config_self(config) == 2
    assert lib.klease_config_set_node(config, b"q") < 0 or lib.klease_config_self(config) < 0
    lib.klease_config_free(config)


def test_a_partial_load_leaves_a_bad_name_out():
    """The C library reads 0x0 as an address without asking anyone."""
    text = "[cluster]\nname = c\nkey-file = k\n[nodes]\na = 192.0.2.1\nb = 0x0, 192.0.2.2\n"
    assert not load(text) and b":6: '0x0' is the wildcard" in lib.klease_error()
    assert not load(text.replace("2.2", "2.1"), lib.klease_config_load_partial)

    config, told = load(text, lib.klease_config_load_partial), []
    tell = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_void_p)(lambda t, _: told.append(t))
    assert lib.klease_config_missing(config, tell, None) == 1 and b":6: '0x0'" in told[0]
    assert address(config, 1, 0) == -errno.EAGAIN and address(config, 1, 1) == ("192.0.2.2", 7411)
    assert lib.klease_config_resolve(config) == 0
    lib.klease_config_free(config)


def test_the_key_of_the_first_release_is_read_whole():
    keys = ctypes.create_string_buffer(64)
    with tempfile.TemporaryDirectory() as copy:
        os.chmod(shutil.copy(V1 / "key", copy), 0o600)
        path = shutil.copy(V1 / "klease.conf", copy)
        config = ctypes.c_void_p(lib.klease_config_load(path.encode()))
        assert lib.klease_config_read_keys(config, keys) == 1
    assert (V1 / "key").read_text().strip().endswith(keys.raw[:32].hex())
    lib.klease_config_free(config)


def test_a_failure_sets_errno_and_says_why():
    assert not lib.klease_config_load(b"/absent/klease.conf")
    assert ctypes.get_errno() == errno.ENOENT and b"/absent/klease.conf" in lib.klease_error()
    assert not load("[cluster]\nname = c\nmax-tll = 1s\n")
    assert ctypes.get_errno() == errno.EINVAL and b":3: " in lib.klease_error()


ktap.main(globals())
