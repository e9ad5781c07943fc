"""Recognise a file by its content, and have the right ranks read it."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ...errors import on_all_ranks
from ...machine import memory
from ...machine.node import ranks_on_node
from ..contents import Contents, Request
from ..ranks import ALONE
from ..source import HEAD, Source, decode, decompressed, is_compressed, open_source
from . import (
    archives,
    dumps,
    harwell_boeing,
    hypre,
    matlab,
    matrix_market,
    numpy_files,
    petsc_binary,
    scripts,
    table,
)

_READERS: dict[str, Callable[[Source, Request, Any], Contents]] = {
    "Matrix Market": matrix_market.read,
    "Harwell-Boeing": harwell_boeing.read,
    "MATLAB 4": matlab.read_v4,
    "MATLAB 5": matlab.read_v5,
    "MATLAB 7.3": matlab.read_v73,
    "PETSc": petsc_binary.read,
    "npy": numpy_files.read_npy,
    "MATLAB script": scripts.read_matlab,
    "Octave": scripts.read_octave,
    "printed rows": dumps.read_rows,
    "hypre": hypre.read,
    "text": table.read,
}
_ARCHIVES = {"tar": archives.read_tar, "zip": archives.read_zip}
_MATLAB_VERSIONS = {
    b"\0\1IM": "MATLAB 5",
    b"\1\0MI": "MATLAB 5",
    b"\0\2IM": "MATLAB 7.3",
    b"\2\0MI": "MATLAB 7.3",
}
_DEEPEST = 4
_KNOWN = "Matrix Market, Harwell-Boeing, MATLAB, PETSc, hypre, .npz, .npy, text or CSV"
_IMPOSTORS = {
    rb"(\xef\xbb\xbf)?\s*<(?i:!doctype|html|\?xml|head|body)": "a web page (a failed download?)",
    rb"version https://git-lfs": "a Git LFS pointer (run 'git lfs pull')",
    rb"\x80[\x02-\x05]": "a Python pickle (never loaded)",
    rb"\x89HDF": "an HDF5 file that MATLAB did not write",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd (unpack it first)",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet (save the sheet as CSV)",
    rb"MATLAB \d": "a truncated or damaged MATLAB file",
}


def _recognise(source: Source, head: bytes) -> str:
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return "zip"
    if is_compressed(head):
        return "compressed"
    if petsc_binary.index_bytes(head):
        return "PETSc"
    if hypre.BINARY.match(head):
        return "hypre"
    if head[257:263] in (b"ustar\0", b"ustar "):
        return "tar"
    if head[124:128] in _MATLAB_VERSIONS:
        return _MATLAB_VERSIONS[head[124:128]]
    if matlab.v4_order(head):
        return "MATLAB 4"
    for pattern, what in _IMPOSTORS.items():
        if re.match(pattern, head):
            raise source.error(f"not a matrix or vector file: it is {what}")
    text = decode(head)
    if matrix_market.BANNER.search(text):
        return "Matrix Market"
    if harwell_boeing.TYPE_LINE.search(text):
        return "Harwell-Boeing"
    if not text.strip() and len(head) < HEAD:
        raise source.error("the file is empty")
    if re.search("%%matrix", text, re.I):
        raise source.error(
            "malformed banner: expected the like of '%%MatrixMarket matrix coordinate real general'"
        )
    if re.search(r"[\0-\x08]", text):
        raise source.error(f"not a matrix or vector in a known format ({_KNOWN})")
    if scripts.OCTAVE.search(text):
        return "Octave"
    if dumps.PRINTED_ROWS.search(text):
        return "printed rows"
    if scripts.MATLAB.search(text):
        return "MATLAB script"
    return "hypre" if hypre.is_text(source.name, text) else "text"


def _read(source: Source, request: Request, comm: Any = ALONE, depth: int = 0) -> Contents:
    if depth > _DEEPEST:
        raise source.error("archives and compression are nested too deeply")
    recognise = partial(_recognise, source)
    inside = partial(_read, depth=depth + 1)
    with on_all_ranks(comm):
        kind = recognise(source.read(0, HEAD))
    if kind == "compressed":
        return inside(decompressed(source, recognise), request)
    if kind in _ARCHIVES:
        return _ARCHIVES[kind](source, request, inside)
    contents = _READERS[kind](source, request, comm)
    has_names = kind.startswith(("MATLAB", "Octave"))
    return contents if has_names else _select(source, contents, request)


def _select(source: Source, contents: Contents, request: Request) -> Contents:
    """In a format without names, the parts are called A, b and x0."""
    parts = {"A": contents.main, "b": contents.b, "x0": contents.x0}
    if request.vectors:
        if contents.b is None:
            return contents
        name = request.role
    elif request.variable in (None, "A"):
        return contents
    else:
        name = str(request.variable)
    if (part := parts.get(name)) is None:
        held = ", ".join(key for key, value in parts.items() if value)
        raise source.error(f"no variable {name!r}. It holds {held}")
    return Contents(part, notes=contents.notes)


def _can_be_split(source: Source) -> bool:
    head = source.read(0, HEAD)
    kind = _recognise(source, head)
    in_lines = kind == "Matrix Market" and matrix_market.can_be_split(head)
    return source.data is None and (in_lines or kind in ("PETSc", "npy"))


def files_of(path: str) -> list[str]:
    """All that reading this path may open."""
    return hypre.parts_of(path) or [path]


def _visible(path: str, size: int | None) -> bool:
    return os.path.isfile(path) and os.access(path, os.R_OK) and os.path.getsize(path) == size


def load(path: str, request: Request, comm: Any) -> tuple[Source, Contents]:
    """Every rank gets the shapes and notes, and the entries that it happened to read."""
    room = min(comm.allgather(memory.available_bytes(ranks_on_node(comm)))) * comm.size
    size = None
    with on_all_ranks(comm):
        if comm.rank == 0:
            source = open_source(path if os.path.lexists(path) else files_of(path)[0])
            size = source.size if _can_be_split(source) else None
    size = comm.bcast(size)
    shared = Source(path, size or 0, memory=room)
    if size is not None and all(comm.allgather(_visible(path, size))):
        contents = _read(shared, request, comm)
    else:
        outline = None
        with on_all_ranks(comm):
            if comm.rank == 0:
                with source.blaming("file"):
                    contents = _read(source, request)
                outline = _without_entries(contents)
        outline = comm.bcast(outline)
        if comm.rank:
            contents = outline
    contents.notes = [f"{path}: {note}" for note in contents.notes]
    contents.passed_over = contents.passed_over and f"{path}: {contents.passed_over}"
    return shared, contents


def _without_entries(contents: Contents) -> Contents:
    b, x0 = (part and replace(part, pieces=[]) for part in (contents.b, contents.x0))
    return replace(contents, main=replace(contents.main, pieces=[]), b=b, x0=x0)
