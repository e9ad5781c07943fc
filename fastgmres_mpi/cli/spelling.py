"""Finds a mistyped PETSc option before the work. PETSc itself tells of unread ones only after."""

import difflib
import mmap
import re
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError

# The options of PETSc's that have no underscore.
_BARE = ("-help", "-h", "-info", "-version", "-malloc", "-history", "-citations")
_CLASSES = r"(?=_((?:ksp|pc|mat|matptap|matmatmult|vec|is|sf|dm|viewer)_.*))"
# Not in PETSc's library: ours, petsc4py's, and a value.
_ELSEWHERE = re.compile("fastgmres|python|^-inf(inity)?$")
_NEAR = 0.85


def check(options: Sequence[str], ours: Sequence[str]) -> None:
    """The names of PETSc's options are strings in its library, which must be loaded.

    One that is absent may belong to a package that this build lacks, so it passes unless it is near
    to a known one or looks like none.
    """
    names = [word.lower() for word in options if re.match("-[A-Za-z]", word)]
    names = [name for name in names if name not in _BARE and not _ELSEWHERE.search(name)]
    if not (names and (path := _library())):
        return
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if min(data.find(b"-ksp_rtol"), data.find(b"-log_view")) < 0:  # one library of several
            return
        for name in names:
            tails = [name, *(f"-{tail}" for tail in re.findall(_CLASSES, "_" + name[1:]))]
            if "_" in name and any(data.find(tail.encode() + b"\0") >= 0 for tail in tails):
                continue
            known = {word.decode().lower() for word in re.findall(rb"(-[a-z]+_\w+)\0", data)}
            if known.isdisjoint(tails):
                _refuse_if_mistyped(name, tails, known, ours)


def _refuse_if_mistyped(name: str, tails: list[str], known: set[str], ours: Sequence[str]) -> None:
    near = difflib.get_close_matches(tails[-1], known, 1, _NEAR)
    if len(tails) > 1 and (not near or re.search(r"_\d", name)):
        return
    near = [name.removesuffix(tails[-1][1:]) + word[1:] for word in near]
    near += [word for word in (f"-ksp_{name[1:]}",) if word in known]
    near = difflib.get_close_matches("-" + name, ours, 1, 0.7) or near
    raise InputError(f"no option {name}" + (f" (did you mean {near[0]}?)" if near else ""))


def _library() -> str | None:
    maps = Path("/proc/self/maps")
    text = maps.read_text() if maps.exists() else ""
    found = re.search(r"/.*/libpetsc[^/\n]*\.so[.\d]*$", text, re.M)
    return found[0] if found else None
