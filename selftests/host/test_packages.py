# SPDX-License-Identifier: GPL-2.0
"""The Debian packages under lintian, the RPM packages, and a build for arm64."""

import functools
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import ktap
from vm.image import BUILD, TOP, output


@functools.cache
def debs():
    output("make", "-s", "-C", TOP, "deb")
    return [path for path in BUILD.glob("deb/*.deb") if "dbgsym" not in path.name]


def test_packages_are_lintian_clean():
    packages = debs()
    lintian = subprocess.run(["lintian", "--allow-root", *packages], text=True, capture_output=True)
    assert not lintian.returncode and not lintian.stdout, lintian
    files = "".join(output("dpkg", "-c", package) + "\n" for package in packages)
    for name in ("bin/klease", "bin/klease-log", "bin/klease-witness", "include/klease.h",
                 "dkms.conf", "klease.8.gz", "completions/klease", "60-klease.rules",
                 "sysusers.d/klease.conf", "klease.service", "klease-unit@.service",
                 "klease-alerts.yml", "sbin/fence_klease", "klease-guard.service", "klease/gate",
                 "klease-order@.service", "pacemaker.service.d/klease.conf",
                 "dlm.service.d/klease.conf"):
        assert f"/{name}\n" in files, name


def test_both_kinds_of_package_name_every_library_that_the_build_links():
    linked = set(re.findall(r"\s-l(?!klease)(\w+)", (TOP / "userspace/build.mk").read_text()))
    assert "mnl" in linked, linked
    modules = re.findall(r"pkgconfig\((\w+)\)", (TOP / "rpm/klease.spec").read_text())
    missing = linked - set(re.findall(r"-l(\w+)", output("pkg-config", "--libs", *modules)))
    assert not missing, f"the spec file lacks {missing}"
    listed = re.findall(r"[\w-]+-dev\b", (TOP / "debian/control").read_text().split("\n\n")[0])
    missing = linked - set(re.findall(r"/lib(\w+)\.so\b", output("dpkg", "-L", *listed)))
    assert not missing, f"debian/control lacks {missing}"


def contents(root):
    """Without what each kind of package puts in a place of its own."""
    return {re.sub(r"^usr/|\.gz$", "", str(path.relative_to(root)))
            .replace(f"lib/{output('gcc', '-dumpmachine')}/", "lib/").replace("lib64/", "lib/")
            for path in root.rglob("*") if not path.is_dir()
            and not re.search(r"/(share/(doc|licenses|lintian)|\.build-id)/", str(path))}


def test_rpm_packages_have_what_the_debian_ones_have():
    built = output(TOP / "scripts/build-rpm", BUILD / "rpm").split()
    rpms = {output("rpm", "-qp", "--qf", "%{name}", path): path
            for path in built if not path.endswith(".src.rpm")}
    renamed = {"libklease1": "klease-libs", "libklease-dev": "klease-devel"}
    with tempfile.TemporaryDirectory() as directory:
        for deb in debs():
            name = deb.name.split("_")[0]
            ours, theirs = Path(directory, "rpm", name), Path(directory, "deb", name)
            for root in (ours, theirs):
                root.mkdir(parents=True)
            output("dpkg", "-x", deb, theirs)
            output("sh", "-c", 'rpm2cpio "$1" | cpio --quiet -id -D "$2"', "-",
                   rpms[renamed.get(name, name)], ours)
            assert contents(ours) and not contents(ours) ^ contents(theirs), (
                name, contents(ours) ^ contents(theirs))
        conf, = {path.read_text() for path in Path(directory).rglob("dkms.conf")}
    assert sorted(re.findall(r'BUILT_MODULE_NAME.*="(.*)"', conf)) == [
        "dm-klease", "klease", "klease-nf"]
    assert "libklease.so.1(KLEASE_1.0)" in output("rpm", "-qp", "--provides", rpms["klease-libs"])


def long_cross_compiles_for_arm64():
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
