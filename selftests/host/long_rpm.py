# SPDX-License-Identifier: GPL-2.0
"""
rpm installs, reinstalls and removes the packages, with real DKMS, in a mount namespace
whose changes are thrown away. The modules are built for a guest's kernel, and never loaded.
"""

import os
import subprocess
import sys
from pathlib import Path

import ktap
from vm.image import BUILD, TOP, get_kernel, output

KERNEL = get_kernel("newest")
DKMS = Path(output(TOP / "scripts/get-programs", "dkms"))
SCRATCH = BUILD / "rpm/scratch"

if sys.argv[1:] != ["inside"]:
    output(TOP / "scripts/build-rpm", BUILD / "rpm")
    SCRATCH.mkdir(exist_ok=True)
    os.execvp("unshare", ["unshare", *["--map-root-user"] * bool(os.getuid()), "--mount", "--net",
                          sys.executable, "-B", __file__, "inside"])

output("mount", "-t", "tmpfs", "scratch", SCRATCH)
for name in ("etc", "usr", "var"):
    for part in ("upper", "work"):
        (SCRATCH / name / part).mkdir(parents=True)
    output("mount", "-t", "overlay", "overlay", f"/{name}", "-o",
           f"lowerdir=/{name},upperdir={SCRATCH}/{name}/upper,workdir={SCRATCH}/{name}/work")
for empty in ("/run", "/lib/modules"):
    output("mount", "-t", "tmpfs", "empty", empty)
MODULES = Path("/lib/modules", KERNEL.name)
MODULES.mkdir()
(MODULES / "build").symlink_to(KERNEL / "build")
for deb in DKMS.glob("*.deb"):
    output("sh", "-c", 'dpkg --fsys-tarfile "$1" | tar -xC / --keep-directory-symlink', "-", deb)

PACKAGES = [path for path in BUILD.glob("rpm/*.rpm") if not path.name.endswith(".src.rpm")]
WANTED = Path("/etc/systemd/system/multi-user.target.wants/klease.service")


def rpm(*args):
    child = subprocess.run(["rpm", "--dbpath", SCRATCH / "db", *args], text=True,
                           capture_output=True)
    assert not child.returncode and "scriptlet failed" not in child.stderr, child
    return child.stdout.strip()


def installed():
    return sorted(path.name.split(".")[0] for path in MODULES.rglob("*klease*.ko*"))


def test_install():
    rpm("--install", "--nodeps", *PACKAGES)
    assert installed() == ["dm-klease", "klease", "klease-nf"]
    assert output("getent", "group", "klease") and output("id", "klease-witness")
    assert WANTED.is_symlink() and not WANTED.with_name("klease-witness.service").is_symlink()
    assert output("env", f"LD_LIBRARY_PATH={rpm('--eval', '%_libdir')}", "/usr/bin/klease",
                  "--version").startswith("klease ")


def test_the_same_version_again_keeps_the_modules():
    rpm("--reinstall", "--nodeps", *PACKAGES)
    assert len(installed()) == 3 and WANTED.is_symlink()


def test_removal():
    rpm("--erase", "--nodeps", *rpm("--query", "--all").split())
    assert not installed() and not WANTED.is_symlink() and not output("dkms", "status")


ktap.main(globals())
