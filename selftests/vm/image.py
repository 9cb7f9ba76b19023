# SPDX-License-Identifier: GPL-2.0
"""A guest kernel, our modules built for it, and an initramfs."""

import fcntl
import lzma
import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

HERE = Path(__file__).resolve().parent
TOP = HERE.parent.parent
BUILD = TOP / "build"
BOOT_MODULES = ["virtio_pci", "virtio_console", "virtio_net", "virtio_blk",
                "9pnet_virtio", "9p", "overlay"]
LOAD_ALL = "load-module dm-klease && load-module klease-nf"


def output(*command: str | Path) -> str:
    env = dict(os.environ, PATH=os.environ["PATH"] + ":/usr/sbin:/sbin")
    env.pop("MAKEFLAGS", None)
    return subprocess.run(command, check=True, text=True, env=env,
                          stdout=subprocess.PIPE).stdout.strip()


def get_kernel(which: str) -> Path:
    return Path(output(TOP / "scripts/get-kernel", which))


def get_programs(which: str) -> str:
    """A command that makes programs of scripts/get-programs appear in a guest."""
    usr = output(TOP / "scripts/get-programs", which) + "/usr"
    return (f"mount -t overlay -o lowerdir={usr}:/usr overlay /usr && "
            "mount --bind /run/klease/kernel/lib/modules /lib/modules")


def make_disk(path: Path, size: int) -> None:
    with path.open("wb") as disk:
        disk.truncate(size)
    output("mkfs.ext4", "-q", "-Elazy_itable_init=0,lazy_journal_init=0", path)


class Image:
    """`which` is an argument of scripts/get-kernel, or arm64; `source` a checkout."""

    def __init__(self, which: str, source: Path = TOP, early: Sequence[str] = (),
                 kunit: bool = False, aids: Sequence[str] = ()) -> None:
        """
        The `early` modules are loaded before the root is mounted. The debug kernel
        always has the KUnit tests; with `kunit`, Debian's newest gets those of the pure code.
        `aids` are folders beside this file, each with a module for a test.
        """
        self._early = [*BOOT_MODULES, *early]
        self.debug = which == "debug"
        self.instrumented = which in ("debug", "kcsan", "rtlock")
        self.arm64 = which == "arm64"
        # What the guest sees as its root, and where the programs of this checkout are.
        self.root, self._programs, self._strip = Path("/"), BUILD, "strip"
        if self.arm64:
            self.dir = self.root = Path(output(TOP / "scripts/get-programs", "arm64-root"))
        else:
            self.dir = get_kernel(which)
        self.release = next((self.dir / "lib/modules").iterdir()).name
        self.out = source / "build/modules" / self.dir.name
        self.out.mkdir(parents=True, exist_ok=True)
        # Suites that run side by side share the build, but each has an initramfs of its own.
        self._archive = tempfile.NamedTemporaryFile(dir=self.out, suffix=".cpio")
        self.initramfs = Path(self._archive.name)
        with (self.out / "image.lock").open("w") as lock, tempfile.TemporaryDirectory() as root:
            fcntl.flock(lock, fcntl.LOCK_EX)
            self._build(source, kunit, (*aids, *["race"] * (which == "kcsan")))
            self._fill(Path(root))
            self._pack(root)

    def _build(self, source: Path, kunit: bool, aids: Sequence[str]) -> None:
        build = (source / "scripts/build-modules", self.dir / "build")
        jobs = f"-j{os.cpu_count()}"
        if self.arm64:
            self._cross_compile(source, jobs)
        else:
            output(*build, self.out, jobs, *["KLEASE_TESTS=m"] * self.debug, "modules")
        if kunit and not self.debug:
            library = self._build_aid("kunit", *get_kernel("source").glob("lib/kunit/*.[ch]"))
            output(*build, self.out / "kunit-tests", jobs, "KLEASE_TESTS=m",
                   f"KBUILD_EXTRA_SYMBOLS={library}/Module.symvers", "kmod/tests/klease-kunit.ko")
        for aid in aids:
            self._build_aid(aid)

    def _cross_compile(self, source: Path, jobs: str) -> None:
        kit = Path(output(TOP / "scripts/get-programs", "arm64"))
        libraries, prefix = kit / "usr/lib/aarch64-linux-gnu", "aarch64-linux-gnu-"
        compiler = f"{prefix}gcc-{output('gcc', '-dumpversion')}"
        self._programs, self._strip = source / "build/arm64", f"{prefix}strip"
        output(source / "scripts/build-modules", kit / "build", self.out, jobs, "ARCH=arm64",
               f"CROSS_COMPILE={prefix}", f"CC={compiler}", "modules")
        output("make", "-s", jobs, "-C", source, f"O={self._programs}",
               f"CC={compiler} -L{libraries} -Wl,-rpath-link,{libraries}",
               f"CFLAGS=-O1 -isystem {kit}/usr/include",
               *(self._programs / "bin" / name for name in ("klease", "holder", "test-device")))

    def _build_aid(self, name: str, *borrowed: Path) -> Path:
        """Build the modules of a folder beside this file, with sources from elsewhere."""
        out = self.out / name
        out.mkdir(parents=True, exist_ok=True)
        for file in (*borrowed, *(HERE / name).iterdir()):
            (out / file.name).unlink(missing_ok=True)
            (out / file.name).symlink_to(file)
        output("make", "-s", f"-j{os.cpu_count()}", "-C", self.dir / "build", f"M={out}",
               "CONFIG_DEBUG_INFO_BTF_MODULES=", "modules")
        return out

    def _pack(self, root: str) -> None:
        names = "".join(f"{path.relative_to(root)}\n"
                        for path in sorted(Path(root).rglob("*")))
        subprocess.run(["cpio", "--quiet", "-o", "-Hnewc", "-R0:0"], input=names.encode(),
                       stdout=self._archive, cwd=root, check=True)

    def _boot_modules(self) -> list[Path]:
        lines = output("modprobe", "-d", self.dir, "-S", self.release, "-C",
                       os.devnull, "-a", "--show-depends", *self._early)
        # Those for particular processors are optional, and refuse to load on others.
        return list(dict.fromkeys(Path(line[7:].strip())
                                  for line in lines.splitlines()
                                  if line.startswith("insmod ") and "/arch/" not in line))

    def _fill(self, root: Path) -> None:
        ours = root / "klease"
        for directory in (root / "bin", root / "modules", ours / "modules"):
            directory.mkdir(parents=True)
        shutil.copy(self.root / "bin/busybox", root / "bin")
        shutil.copy(HERE / "init", root)
        for index, module in enumerate(self._boot_modules()):
            data = module.read_bytes()
            (root / f"modules/{index:02}.ko").write_bytes(
                lzma.decompress(data) if module.suffix == ".xz" else data)

        # Copied, so that any user of the guest can run them.
        shutil.copytree(self._programs / "bin", ours / "bin")
        shutil.copytree(self._programs / "lib", ours / "lib", symlinks=True)
        shutil.copy(HERE / "agent", ours)
        # Static, because the host's files are out of reach after a suspend.
        shutil.copy(self.root / "bin/busybox", ours / "bin/dmesg")
        shutil.copy(HERE / "load-module", ours / "bin")
        for module in self.out.rglob("*.ko"):
            output(self._strip, "-g", "-o", ours / "modules" / module.name, module)
        (ours / "kernel").symlink_to("/" / self.dir.relative_to(self.root))
        for path in (ours, *ours.rglob("*")):
            if not path.is_symlink():
                path.chmod(0o755)
