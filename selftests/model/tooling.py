# SPDX-License-Identifier: GPL-2.0
"""Builds the core, as shipped or with rules weakened in a copy, into the checkers."""

import functools
import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
TOP = HERE.parent.parent
OUT = TOP / "build/model"
# `make verify` runs everything; `make test` a part.
FULL = bool(os.environ.get("KLEASE_VERIFY"))
CFLAGS = ["-std=gnu11", "-D_GNU_SOURCE", "-O2", "-g", "-Wall", "-Wextra", "-Wno-unused-parameter",
          f"-I{TOP}/uapi", f"-I{HERE}"]
PURE = ("core", "roster")
# The world needs only these files of the core.
RULES = ("acceptor", "change", "core", "learner", "proposer", "timing")
WORLD = (HERE / "world.c", HERE / "lists.c")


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
    """The directory that has core/, as `home` does. Names are those of weakenings.txt."""
    if not weakenings:
        return TOP / home
    copy = OUT / "+".join(weakenings)
    for layer in PURE:
        if (TOP / home / layer).exists():
            shutil.copytree(TOP / home / layer, copy / layer, dirs_exist_ok=True)
    changes = re.findall(r"(?m)^(\w+) (\S+)\n-(.*)\n\+(.*)$", (HERE / "weakenings.txt").read_text())
    assert set(weakenings) <= {name for name, *_ in changes}, weakenings
    for name, file, old, new in changes:
        if name in weakenings:
            path, = copy.glob(f"*/{file}")
            text = path.read_text()
            assert text.count(old) == 1, f"{file} does not have `{old}` exactly once"
            path.write_text(text.replace(old, new))
    return copy


@functools.cache
def build(name: str, sources: tuple[str | Path, ...], weakenings: tuple[str, ...] = (),
          compiler: str = "gcc", home: str = "kmod") -> Path:
    """`sources` may have flags too. They are linked with the core."""
    program, root = OUT / "-".join((name, *weakenings)), core(home, *weakenings)
    must(compiler, *CFLAGS, *["-w"] * bool(weakenings), f"-I{root}", "-o", program,
         *(file for layer in PURE for file in sorted(root.glob(f"{layer}/*.c"))
           if WORLD[0] not in sources or file.stem in RULES), *sources)
    return program


@functools.cache
def verifier(order: str) -> Path:
    must("spin", "-a", HERE / "search.pml")
    must("gcc", "-O1", "-w", f"-I{HERE}", f"-D{order}", "-DSAFETY", "-DNOREDUCE", "-DNOCLAIM",
         "-DMEMLIM=14000", "-c", "pan.c", "-o", f"pan-{order}.o")
    return OUT / f"pan-{order}.o"


def search(settings: str, weakenings: tuple[str, ...] = (), order: str = "DFS") -> Search:
    """BFS gives a shortest trace. States are stored whole, so no hash collision hides any."""
    pan = build(f"pan-{order}", ("-flto", verifier(order), HERE / "search.c", *WORLD),
                weakenings)
    out = must(pan, "-w26" if FULL else "-w22", "-m1000", "-n", MODEL=settings)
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
    program = build("scenario", ("-O0", HERE / "scenario.c", *WORLD), weakenings)
    return subprocess.run([program], input=script, text=True, stdout=subprocess.PIPE)
