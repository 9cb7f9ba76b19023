# SPDX-License-Identifier: GPL-2.0
"""Builds the core, as shipped or with rules weakened in a copy, into the checkers."""

import functools
import hashlib
import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from patches import read_patches

HERE = Path(__file__).resolve().parent
TOP = HERE.parent.parent
OUT = TOP / "build/model"
# `make verify` runs everything, CI a part, and `make check` less still.
FULL = bool(os.environ.get("KLEASE_VERIFY"))
QUICK = not FULL and os.environ.get("KLEASE_TIER") not in ("ci", "all")
CFLAGS = ["-std=gnu11", "-D_GNU_SOURCE", "-O2", "-g", "-Wall", "-Wextra", "-Wno-unused-parameter",
          f"-I{TOP}/uapi", f"-I{HERE}"]
PURE = ("core", "roster")
WORLD = (HERE / "world.c", HERE / "lists.c", HERE / "revocation.c")
# Whole nodes, for the simulator and the stories.
NODES = tuple(HERE / f"sim/{name}.c" for name in ("events", "judge", "node", "run"))
SIMULATOR = (*NODES, *(HERE / f"sim/{name}.c" for name in ("main", "operator", "machine", "mend")),
             HERE / "sim/slips.c", HERE / "sim/pace.c", HERE / "sim/revoke.c")
STORY = (*NODES, HERE / "sim/story.c", HERE / "sim/machine.c", HERE / "sim/pace.c",
         HERE / "sim/revoke.c")


class Search(NamedTuple):
    states: int
    depth: int
    trace: str  # empty if the search was complete and found nothing


def run(*command: str | Path, **env: str) -> subprocess.CompletedProcess[str]:
    OUT.mkdir(parents=True, exist_ok=True)
    return subprocess.run(command, text=True, errors="replace", cwd=OUT, stdout=subprocess.PIPE,
                          stderr=subprocess.STDOUT, env={**os.environ, **env})


def must(*command: str | Path, **env: str) -> str:
    child = run(*command, **env)
    assert not child.returncode, f"{command}:\n{child.stdout[-4000:]}"
    return child.stdout


def note(text: str) -> None:
    print(re.sub(r"(?m)^", "#: ", text.rstrip()), flush=True)


@functools.cache
def core(home: str, *weakenings: str) -> Path:
    """The directory that has the pure code, as `home` does. Names are those of weakenings.txt."""
    if not weakenings:
        return TOP / home
    copy = OUT / "+".join(weakenings)
    shutil.rmtree(copy, ignore_errors=True)
    for layer in PURE:
        if (TOP / home / layer).exists():
            shutil.copytree(TOP / home / layer, copy / layer)
    patches = [patch for patch in read_patches(HERE / "weakenings.txt")
               if patch.labels[0] in weakenings]
    assert {patch.labels[0] for patch in patches} == set(weakenings), weakenings
    for patch in patches:
        path, = copy.glob(f"*/{patch.file}")
        patch.apply(path)
    return copy


def compile_once(compiler: str, flags: tuple[str, ...], source: Path) -> Path:
    """Objects are kept by what they are made of, so a weakening costs only its own file."""
    text = must(compiler, *flags, "-E", "-P", source)
    key = repr((compiler, [flag for flag in flags if flag[:2] != "-I"], source.name, text))
    path = OUT / "objects" / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.o"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        must(compiler, *flags, "-c", "-o", f"{path}.{os.getpid()}", source)
        Path(f"{path}.{os.getpid()}").rename(path)
    return path


def link(name: str, root: Path, sources: tuple[str | Path, ...], compiler: str = "gcc",
         layers: tuple[str, ...] = PURE) -> Path:
    """`sources` may have flags and objects too. They are linked with the pure code in `root`."""
    flags = tuple(word for word in sources if isinstance(word, str))
    files = [*(file for layer in layers for file in sorted(root.glob(f"{layer}/*.c"))),
             *(file for file in sources if isinstance(file, Path))]
    options = (*CFLAGS, *(flag for flag in flags if flag[:2] != "-l"), f"-I{root}")
    must(compiler, "-O2", "-o", OUT / name, *(
        file if file.suffix == ".o" else compile_once(compiler, options, file) for file in files),
        *flags)
    return OUT / name


@functools.cache
def build(name: str, sources: tuple[str | Path, ...], weakenings: tuple[str, ...] = (),
          compiler: str = "gcc", home: str = "kmod", layers: tuple[str, ...] = PURE) -> Path:
    return link("-".join((name, *weakenings)), core(home, *weakenings), sources, compiler, layers)


@functools.cache
def verifier(order: str) -> Path:
    must("spin", "-a", HERE / "search.pml")
    must("gcc", "-O1", "-w", f"-I{HERE}", f"-D{order}", "-DSAFETY", "-DNOREDUCE", "-DNOCLAIM",
         "-DMEMLIM=14000", "-c", "pan.c", "-o", f"pan-{order}.o")
    return OUT / f"pan-{order}.o"


def search(settings: str, weakenings: tuple[str, ...] = (), order: str = "DFS") -> Search:
    """BFS gives a shortest trace. States are stored whole, so no hash collision hides any."""
    spaces = {"rounds": (HERE / "agreement.c",), "series": (HERE / "history.c",)}
    space = spaces.get(settings.partition("=")[0], (HERE / "search.c", *WORLD))
    pan = build(f"pan-{space[0].stem}-{order}", (verifier(order), *space), weakenings,
                layers=("core",))
    out = must(pan, "-w26" if FULL else "-w22", "-m100000", "-n", MODEL=settings)
    found = re.search(r"depth reached (\d+), errors: (\d+)\n *(\S+) states, stored", out)
    assert found, out
    trace = ""
    if int(found[2]):
        replay = run(pan, "-n", "-r", "search.pml.trail", MODEL=settings, TRACE="1").stdout
        trace = f"set {settings}\n" + "".join(re.findall(r"(?m)(?:(?<=\| )|^(?=# v)).*\n", replay))
    else:
        assert not re.search("not completed|too small|MEMLIM", out), out
    return Search(int(float(found[3])), int(found[1]), trace)


def play(script: str, weakenings: tuple[str, ...] = ()) -> subprocess.CompletedProcess[str]:
    program = build("scenario", ("-O0", HERE / "scenario.c", *WORLD), weakenings,
                    layers=("core",))
    return subprocess.run([program], input=script, text=True, stdout=subprocess.PIPE)


def tell(script: str, seeds: int,
         weakenings: tuple[str, ...] = ()) -> subprocess.CompletedProcess[str]:
    return subprocess.run([build("story", STORY, weakenings), str(seeds)], input=script, text=True,
                          stdout=subprocess.PIPE)
