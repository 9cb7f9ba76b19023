# SPDX-License-Identifier: GPL-2.0
"""libFuzzer, with ASan and UBSan, from fixed seeds and for a fixed number of runs."""

import re
import struct
import tempfile
from pathlib import Path

import ktap
from tooling import FULL, HERE, TOP, build, note, run

FLAGS = ("-O1", "-fsanitize=fuzzer,address,undefined", "-fno-sanitize-recover=all",
         "-Wno-missing-field-initializers")
HEADER = b"KLSE\1\2\0\x50" + bytes(39) + b"\1" + bytes(32)


def record(kind, name=b"a"):
    return struct.pack("!BBHQQIBBB", kind, 0, 27 + len(name), 1, 0, 10**6, 0, len(name), 0) + name


DATAGRAMS = [HEADER + record(kind) for kind in range(1, 8)] + [
    HEADER + record(4) + record(4, b"ab") + struct.pack("!BBHQH", 64, 0, 14, 4 * 10**8, 0),
    HEADER + struct.pack("!BBHQH", 64, 0, 80, 0, 0) + bytes(61) + b"\1" + bytes(4),
    HEADER.replace(b"\x50", b"\x6a") + bytes(16) + b"\2\1\0\4" + bytes(6) + record(3)]


def fuzz(program, seeds, runs):
    with tempfile.TemporaryDirectory() as corpus:
        for index, seed in enumerate(seeds):
            Path(corpus, str(index)).write_bytes(seed)
        return run(program, "-seed=1", f"-runs={runs}", "-max_len=1300", corpus)


def clean(program, seeds, runs):
    result = fuzz(program, seeds, runs)
    assert not result.returncode and f"Done {runs} runs" in result.stdout, result.stdout[-4000:]
    edges = re.findall(r"cov: (\d+)", result.stdout)[-1]
    note(f"{program.name}: {runs} runs, {edges} edges")


def datagram_fuzzer(*weakenings):
    return build("fuzz-datagram", (*FLAGS, HERE / "fuzz-datagram.c"), weakenings, "clang")


def test_datagrams():
    clean(datagram_fuzzer(), DATAGRAMS, 10**7 if FULL else 200000)


def test_finds_an_unchecked_length():
    result = fuzz(datagram_fuzzer("TrustLength"), DATAGRAMS, 10**7)
    assert "AddressSanitizer: heap-buffer-overflow" in result.stdout, result.stdout[-2000:]


def test_config_and_key_files():
    library = TOP / "userspace/lib"
    sources = [*sorted(library.glob("config/*.c")),
               *(library.parent / "common" / name for name in ("file.c", "ini.c"))]
    program = build("fuzz-config", (*FLAGS, f"-I{library}", f"-I{library.parent}",
                                    HERE / "fuzz-config.c", *sources), compiler="clang")
    seeds = [path.read_bytes() for path in sorted(TOP.glob("selftests/formats/*/*"))
             if path.is_file()]
    clean(program, seeds + [b"[nodes]\na=[::1]:1\r\nb='::2'"], 10**6 if FULL else 30000)


ktap.main(globals())
