# SPDX-License-Identifier: GPL-2.0
"""Finds the conditions in a C file. It needs only brackets and operators, and skips macros."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

TOKEN = re.compile(r"""(?P<skip>/\*.*?\*/|//[^\n]*|^\#(?:\\\n|[^\n])*)
    |"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|\w+|&&|\|\||(?:<<|>>|[-+*/%&|^<>=!])=|\S""",
                   re.S | re.M | re.X)
# All that binds more loosely than ||.
BREAKS = frozenset("; , ? : = += -= *= /= %= &= |= ^= <<= >>= return else do block".split())


class Token(NamedTuple):
    word: str  # a bracket stands for all up to its partner
    start: int
    end: int
    inside: list["Token"]


class Condition(NamedTuple):
    function: str
    text: str  # with #2 and so on where a function has it again
    role: str  # if, while, for, ?, ?:, or the && or || that it is an operand of
    start: int
    end: int


def tokens(matches: Iterator[re.Match[str]]) -> list[Token]:
    """Up to and including the bracket that closes this level."""
    found = []
    for match in matches:
        if match["skip"]:
            continue
        inside = tokens(matches) if match[0] in "([{" else []
        end = inside.pop().end if inside else match.end()
        word = "block" if match[0] == "{" and any(t.word in (";", "block") for t in inside) \
            else match[0]
        found.append(Token(word, match.start(), end, inside))
        if word in ")]}":
            break
    return found


def split(run: list[Token], word: str) -> list[list[Token]]:
    cuts = [-1, *(i for i, token in enumerate(run) if token.word == word), len(run)]
    return [run[a + 1:b] for a, b in zip(cuts, cuts[1:])]


def operands(run: list[Token]) -> Iterator[tuple[str, list[Token]]]:
    for operator in ("||", "&&"):
        parts = split(run, operator)
        if len(parts) > 1:
            for part in parts:
                yield operator, part
                yield from operands(part)
            return


def walk(level: list[Token]) -> Iterator[tuple[str, list[Token]]]:
    run: list[Token] = []
    for i, token in enumerate(level):
        keyword = level[i - 1].word if i and token.word == "(" else ""
        if keyword in ("if", "while", "for"):
            guard = split(token.inside, ";")[keyword == "for"]
            if guard:
                yield keyword, guard
            run = []
        elif token.word in BREAKS:
            if token.word == "?":
                yield "?:" if level[i + 1].word == ":" else "?", run
            yield from operands(run)
            run = []
        else:
            run.append(token)
        yield from walk(token.inside)
    yield from operands(run)


def find(source: str) -> list[Condition]:
    """In the order of the text, the outer before the inner."""
    top = tokens(TOKEN.finditer(source))
    found = []
    for name, parameters, body in zip(top, top[1:], top[2:]):
        if (parameters.word, body.word) != ("(", "block"):
            continue
        times: Counter[str] = Counter()
        for role, run in sorted(walk(body.inside), key=lambda c: (c[1][0].start, -c[1][-1].end)):
            text = " ".join(source[run[0].start:run[-1].end].split())
            times[text] += 1
            found.append(Condition(name.word, text + f" #{times[text]}" * (times[text] > 1), role,
                                   run[0].start, run[-1].end))
    return found
