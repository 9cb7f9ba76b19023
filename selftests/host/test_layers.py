# SPDX-License-Identifier: GPL-2.0
"""scripts/check-layers passes the source as it is, and fails a copy that breaks a layer."""

import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import ktap

TOP = Path(__file__).resolve().parents[2]


@contextmanager
def copy():
    with tempfile.TemporaryDirectory() as top:
        for name in ("kmod", "scripts", "userspace"):
            shutil.copytree(TOP / name, Path(top, name))
        yield Path(top)


def check(top, *objects):
    child = subprocess.run([TOP / "scripts/check-layers", "--top", top, *objects], text=True,
                           stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    assert child.returncode == bool(child.stdout), child
    return child.stdout


def build(top, source, text):
    (top / source).write_text(text)
    file = top / "obj" / Path(source).with_suffix(".o")
    file.parent.mkdir(parents=True, exist_ok=True)
    subprocess.run(["cc", "-c", "-o", file, top / source], check=True)


def test_the_source_keeps_to_its_layers():
    assert check(TOP) == ""


def test_upward_include():
    for layer, name, header in [
        ("kmod/core", '"roster/roster.h"', "kmod/roster/roster.h"),
        ("kmod/roster", '"compat.h"', "kmod/compat.h"),
        ("kmod/node", '"hold/hold.h"', "kmod/hold/hold.h"),
        ("kmod/node", '"../hold/hold.h"', "kmod/hold/hold.h"),
        ("kmod/node", "<klease/gate.h>", "kmod/include/klease/gate.h"),
        ("kmod/hold", "<iface/netlink.h>", "kmod/iface/netlink.h"),
        ("kmod/fence", '"node/node.h"', "kmod/node/node.h"),
        ("userspace/log/core", '"log/io/io.h"', "userspace/log/io/io.h"),
        ("userspace/log/io", '"log/server/server.h"', "userspace/log/server/server.h"),
    ]:
        with copy() as top:
            (top / layer / "new.c").write_text(f"\n#include {name}\n")
            assert check(top) == f"{layer}/new.c:2: {layer} may not include {header}\n"


def test_upward_call_behind_a_declaration():
    with copy() as top:
        build(top, "kmod/node/low.c", "void low(void) {}")
        build(top, "kmod/hold/high.c", "void low(void); void high(void) { low(); }")
        assert check(top, top / "obj") == ""
        build(top, "kmod/node/low.c", "void high(void); void low(void) { high(); }")
        assert check(top, top / "obj") == (
            "kmod/node/low.c: kmod/node may not use high of kmod/hold/high.c\n")


def test_an_export_is_only_for_those_above():
    caller = "void api(void); void caller(void) { api(); }"
    with copy() as top:
        build(top, "kmod/fence/new.c", caller)
        build(top, "kmod/iface/new.c", "void api(void) {}")
        assert "kmod/fence may not use api" in check(top, top / "obj")
        build(top, "kmod/iface/new.c", "void api(void) {} int __ksymtab_api;")
        assert check(top, top / "obj") == ""
        build(top, "kmod/hold/new.c", caller)
        assert "kmod/hold may not use api" in check(top, top / "obj")


def test_checking_nothing_is_no_pass():
    with copy() as top:
        assert "no objects" in check(top, top / "obj")
        (top / "scripts/layers.txt").write_text("kmod/gone:\n")
        assert "layers.txt:1: kmod/gone does not exist" in check(top)


def test_the_table_cannot_allow_a_cycle():
    with copy() as top:
        (top / "scripts/layers.txt").write_text("kmod/node: kmod/hold\nkmod/hold: kmod/node\n")
        assert "layers.txt:1: kmod/hold is not listed before kmod/node" in check(top)


ktap.main(globals())
