# SPDX-License-Identifier: GPL-2.0
"""make install, into a scratch directory, and building against the result."""

import os
import re
import tempfile
from pathlib import Path

import ktap
from vm.image import TOP, get_kernel, output

directory = tempfile.TemporaryDirectory()
ROOT = Path(directory.name)
PREFIX = ROOT / "opt/klease"
kernel = get_kernel("stock")
output("make", "-s", f"-j{os.cpu_count()}", "-C", TOP, "install", f"KDIR={kernel}/build",
       f"DESTDIR={ROOT}", "PREFIX=/opt/klease")


def test_command_and_module():
    assert output(PREFIX / "bin/klease", "--version").startswith("klease ")
    module = ROOT / "lib/modules" / kernel.name / "extra/klease.ko"
    assert output("modinfo", "-F", "vermagic", module).startswith(kernel.name)
    assert module.with_name("dm-klease.ko").exists() and module.with_name("klease-nf.ko").exists()
    assert output("modinfo", "-F", "alias", module) == "net-pf-16-proto-16-family-klease"


def test_program_builds_with_pkg_config():
    flags = output("env", f"PKG_CONFIG_PATH={PREFIX}/lib/pkgconfig",
                   f"PKG_CONFIG_SYSROOT_DIR={ROOT}", "pkgconf", "--cflags", "--libs", "libklease")
    source = ROOT / "user.c"
    source.write_text("#include <klease.h>\n"
                      "int main(void) { return puts(klease_state_name(KLEASE_STATE_HELD)) < 0; }")
    output("cc", "-std=c99", "-pedantic", "-Wall", "-Werror", "-o", ROOT / "user", source,
           *flags.split())
    assert output("env", f"LD_LIBRARY_PATH={PREFIX}/lib", ROOT / "user") == "held"


def test_library_exports_its_header_and_nothing_else():
    declared = re.findall(r"(?m)^[a-z].*[ *](klease_\w+)\(",
                          (PREFIX / "include/klease.h").read_text())
    symbols = output("nm", "-D", "--defined-only", PREFIX / "lib/libklease.so.1")
    exported = re.findall(r" [^A] (\S+)", symbols)
    assert all("@@KLEASE_" in symbol for symbol in exported)
    assert sorted(symbol.split("@")[0] for symbol in exported) == sorted(declared)


def test_netlink_headers_match_the_specs():
    for family in ("klease", "klease_nf"):
        assert (output(TOP / "scripts/gen-netlink-header", PREFIX / f"share/klease/{family}.yaml")
                == (PREFIX / f"include/linux/{family}_netlink.h").read_text().strip())


def test_alerts_pass_promtool():
    promtool = output(TOP / "scripts/get-programs", "tools") + "/usr/bin/promtool"
    rules, cases = PREFIX / "share/klease/klease-alerts.yml", TOP / "selftests/host/alerts.yml"
    output(promtool, "check", "rules", rules)
    output(promtool, "test", "rules", cases)
    for alert in re.findall(r"alert: (\w+)", rules.read_text()):
        assert f'alertname="{alert}"' in cases.read_text(), f"no case fires {alert}"
    manual = (PREFIX / "share/man/man8/klease.8").read_text().split(".SS metrics")[1]
    for metric in re.findall(r"klease_(\w+)", rules.read_text()):
        assert metric in re.findall(r"\w+", manual.split(".SS")[0]), metric


ktap.main(globals())
