# SPDX-License-Identifier: GPL-2.0
"""
One-line changes to a copy of the source, as mutants.txt and model/weakenings.txt list them:

    LABEL... FILE
    -text that the file has exactly once
    +what takes its place

Blank lines, and lines that begin with #, may stand between them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple


class PatchError(Exception):
    pass


class Patch(NamedTuple):
    labels: tuple[str, ...]
    file: str
    old: str
    new: str

    def apply(self, path: Path) -> None:
        """`path` is where the copy has the file."""
        text = path.read_text()
        if text.count(self.old) != 1:
            raise PatchError(f"{self.file} does not have `{self.old}` exactly once")
        path.write_text(text.replace(self.old, self.new))

    @contextmanager
    def applied(self, path: Path) -> Iterator[None]:
        text = path.read_text()
        self.apply(path)
        try:
            yield
        finally:
            path.write_text(text)


def read_patches(listing: Path) -> list[Patch]:
    """A malformed entry is an error, since passing over it would drop a test."""
    lines = ((number, line) for number, line in enumerate(listing.read_text().splitlines(), 1)
             if line.strip() and not line.startswith("#"))
    patches = []
    for number, head in lines:
        old, new = (next(lines, (0, ""))[1] for _ in range(2))
        *labels, file = head.split()
        if not (labels and head[0].isalnum() and old.startswith("-") and new.startswith("+")):
            raise PatchError(f"{listing}:{number}: expected `LABEL... FILE`, `-old` and `+new`")
        patches.append(Patch(tuple(labels), file, old[1:], new[1:]))
    return patches
