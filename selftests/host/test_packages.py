# SPDX-License-Identifier: GPL-2.0
"""make deb under lintian, and a build for arm64."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import ktap
from vm.image import BUILD, TOP, output


def test_packages_are_lintian_clean():
    output("make", "-s", "-C", TOP, "deb")
    packages = [path for path in BUILD.glob("deb/*.deb") if "dbgsym" not in path.name]
    lintian = subprocess.run(["lintian", "--allow-root", *packages], text=True, capture_output=True)
    assert not lintian.returncode and not lintian.stdout, lintian
    files = "".join(output("dpkg", "-c", package) + "\n" for package in packages)
    for name in ("bin/klease", "bin/klease-log", "bin/klease-witness", "include/klease.h",
                 "dkms.conf", "klease.8.gz", "completions/klease", "60-klease.rules",
                 "sysusers.d/klease.conf", "klease.service", "klease-unit@.service"):
        assert f"/{name}\n" in files, name


def test_cross_compiles_for_arm64():
    root = Path(output(TOP / "scripts/get-programs", "arm64"))
    compiler = f"aarch64-linux-gnu-gcc-{output('gcc', '-dumpversion')}"
    libraries = root / "usr/lib/aarch64-linux-gnu"
    # From a copy, as a user's clone would be; the libraries' own needs are not unpacked.
    with tempfile.TemporaryDirectory() as directory:
        source, dest = Path(directory, "source"), Path(directory, "dest")
        shutil.copytree(TOP, source, ignore=shutil.ignore_patterns("build", ".git"))
        output("make", "-s", f"-j{os.cpu_count()}", "-C", source, "install", f"DESTDIR={dest}",
               f"KDIR={root}/build", "ARCH=arm64", "CROSS_COMPILE=aarch64-linux-gnu-",
               f"CC={compiler}", f"CFLAGS=-O1 -Werror -isystem {root}/usr/include",
               f"LDFLAGS=-L{libraries} -Wl,--allow-shlib-undefined,-rpath-link,{libraries}")
        built = [*dest.rglob("*.ko"), *dest.glob("usr/local/bin/*")]
        assert len(built) == 6
        for path in built:
            assert "AArch64" in output("readelf", "-h", path), path


ktap.main(globals())
