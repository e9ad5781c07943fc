"""Named arrays as text: MATLAB scripts, such as PETSc's `ascii_matlab`, and Octave's own format."""

import re
from functools import partial
from typing import Any

from ..contents import Contents, Entries, Request, from_array
from ..source import Source, decode
from . import table, tokens, triplets
from .table_rows import blocks
from .variables import Variable, choose

MATLAB = re.compile(r"^ *\w+ *= *\[ *($|[-+.\d%])", re.M)
OCTAVE = re.compile(r"^# name: (.*)\n(?=# type: )", re.M)
_STATEMENT = re.compile(
    r"(?P<name>\w+) *= *(?:\[(?P<body>[^\[\]]*)\] *(?P<turn>\.?')?|spconvert\((?P<of>\w+)\)"
    r"|zeros\([\d, ]+\)) *(?=[;\n]|$)[;\s]*"
)
_BLOCK_COMMENT = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.M)
_UNNAMED = re.compile(r"(Vec|Mat)_0x\w+")
"""PETSc may give several objects the same such name."""


def read_matlab(source: Source, request: Request, comm: Any) -> Contents:
    """Any statement but an array or `spconvert` is refused, as it might change the matrix."""
    text = _without_comments(source, decode(source.read_all()))
    found: list[tuple[str, Any]] = []
    for statement in tokens.scan(source, text, _STATEMENT, "arrays of numbers"):
        name, body, turn, of = statement.group("name", "body", "turn", "of")
        if body is not None:
            array = table.parse(source, body.replace(";", "\n").replace(",", " ")).array
            found.append((name, array.conj().T if turn == "'" else array.T if turn else array))
        elif of:
            if not found or found[-1][0] != of or found[-1][1].shape[1] not in (3, 4):
                raise source.error(f"spconvert({of}) doesn't follow an array of triplets")
            found[-1] = name, _sparse(source, found[-1][1])
        else:  # zeros only make room, unless the name has a value
            found += [(name, array) for earlier, array in found if earlier == name][:1]
    variables: dict[str, Variable] = {}
    for name, array in found:
        if name == "zzz":  # PETSc's name for the triplets
            raise source.error("truncated: it ends before spconvert")
        while name in variables and _UNNAMED.fullmatch(name):
            name += "_"
        entries = array if isinstance(array, Entries) else from_array(source, array, name)
        twice = Variable(entries.shape, partial(_refuse_as_set_twice, source, name))
        variables[name] = twice if name in variables else Variable.of(entries)
    return choose(source, variables, request)


def _refuse_as_set_twice(source: Source, name: str) -> Entries:
    raise source.error(f"it sets {name} twice; keep only one")


def _without_comments(source: Source, text: str) -> str:
    """A block comment lies between lines that hold only %{ and %}, and may hold others."""
    kept, start, depth = [], 0, 0
    for mark in _BLOCK_COMMENT.finditer(text):
        if not depth:
            kept.append(text[start : mark.start()])
        depth, start = max(depth + (1 if mark[1] == "{" else -1), 0), mark.end()
    if depth:
        raise source.error("truncated or damaged: a block comment is not closed")
    return re.sub(r"%.*|\.\.\..*\n", "", "".join([*kept, text[start:]]))


def read_octave(source: Source, request: Request, comm: Any) -> Contents:
    """Octave's default `save`. Each array follows comments that give its type and its sizes."""
    _, *parts = OCTAVE.split(decode(source.read_all()))
    variables = {}
    for name, text in zip(parts[::2], parts[1::2], strict=True):
        facts = dict(re.findall(r"^# (\w+): (.*\S)", text, re.M))
        if "struct" in facts["type"] or "cell" in facts["type"]:
            raise source.error(f"{name} is a {facts['type']}; save the file with -v7")
        with source.blaming("Octave file"):
            shape = int(facts.get("rows", 1)), int(facts.get("columns", 1))
        load = partial(_octave_array, source, name, shape, facts, text)
        variables[name.strip()] = Variable(shape, load)
    return choose(source, variables, request)


def _octave_array(
    source: Source, name: str, shape: tuple[int, int], facts: dict[str, str], text: str
) -> Entries:
    kind = re.fullmatch(r"(?:float )?(sparse )?(?:complex )?(?:matrix|scalar)", facts["type"])
    if not kind or "ndims" in facts:
        raise source.error(f"{name} is of the type '{facts['type']}'; save the file with -v7")
    array = table.numbers(source, "".join(map(_plain, blocks(text))), (3 if kind[1] else shape[1],))
    if str(len(array)) != facts.get("nnz", str(shape[0])):
        raise source.error(f"truncated or damaged: {name} has not the lines that it announces")
    return _sparse(source, array, shape) if kind[1] else from_array(source, array, name)


def _plain(text: str) -> str:
    """Return Octave's lines without comments, and with each complex number as one word."""
    text = re.sub(r"\(([^,()]+),\+?([^,()]+)\)", r"\1+\2j", text).replace("+-", "-")
    return re.sub(r"(?m)^#.*", "", text)


def _sparse(source: Source, array: Any, shape: tuple[int, int] | None = None) -> Entries:
    i, j = array[:, :2].real.T - 1
    if (i % 1).any() or (j % 1).any():
        raise source.error("an index is not a whole number")
    shape = shape or (int(i.max(initial=0)) + 1, int(j.max(initial=0)) + 1)
    return triplets.from_columns(source, shape, i, j, array[:, 2:])
