"""Tar and zip archives, as the SuiteSparse collection packs them. Nothing is written to disk."""

import re
import tarfile
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath

from ...errors import InputError
from ..contents import Contents, Entries, Request
from ..source import Source
from . import numpy_files
from .variables import Variable, advice, find_b

Reader = Callable[[Source, Request], Contents]

_COMPRESSIONS = (".gz", ".bz2", ".xz")
_ROLES = {"b": "b", "rhs": "b", "x0": "x0", "guess": "x0"}
_PROSE = re.compile(r"\.|readme|licen[cs]e|notes?\b")
_SUFFIXES = {".mtx", ".mm", ".rb", ".hb", ".mat", ".npz", ".npy", ".petsc"} | {
    f".{field}{symmetry}a" for field in "rcpi" for symmetry in "surhz"
}


def read_tar(source: Source, request: Request, reader: Reader) -> Contents:
    with (
        source.blaming("tar archive"),
        source.open() as stream,
        tarfile.open(fileobj=stream, mode="r:") as archive,
    ):

        def extract(member: tarfile.TarInfo) -> bytes:
            source.check_unpacked(member.size)
            inner = archive.extractfile(member)
            return inner.read() if inner else b""

        members = {member.name: partial(extract, member) for member in archive if member.isfile()}
        # tarfile takes a file that stops between two members for a whole one.
        if source.read(archive.offset, tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise ValueError("its end marker is missing")
        return _read_members(source, request, members, reader)


def read_zip(source: Source, request: Request, reader: Reader) -> Contents:
    with (
        source.blaming("zip or .npz file"),
        source.open() as stream,
        zipfile.ZipFile(stream) as zip,
    ):
        files = [member for member in zip.infolist() if not member.is_dir()]
        names = [member.filename for member in files]
        # zipfile never yields more than the size that a member declares.
        source.check_unpacked(sum(member.file_size for member in files))
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise source.error("a spreadsheet or document, not a matrix: save the sheet as CSV")
        if all(name.endswith(".npy") for name in names):
            return numpy_files.read_npz(source, request, zip)
        return _read_members(source, request, {k: partial(zip.read, k) for k in names}, reader)


def _bare(member: str) -> PurePosixPath:
    path = PurePosixPath(member.lower())
    return path.with_suffix("") if path.suffix in _COMPRESSIONS else path


def _read_members(
    source: Source, request: Request, members: Mapping[str, Callable[[], bytes]], reader: Reader
) -> Contents:
    """NAME.mtx is the matrix, NAME_b.mtx and NAME_x0.mtx belong to it, other NAME_* are extras."""
    visible = [name for name in members if not _PROSE.match(_bare(name).name)]
    if any(name.endswith(".00001") for name in visible):
        raise source.error("it holds hypre's files of several ranks: unpack it, and name one")
    stems = {name: _bare(name).stem for name in visible}
    data = [name for name in visible if _bare(name).suffix in _SUFFIXES] or visible

    def load(name: str, wanted: Request) -> Contents:
        shown = name if name.isprintable() else repr(name)
        return reader(source.holding(members[name](), f"{source.name} ({shown})"), wanted)

    def tried(name: str, wanted: Request) -> Entries | None:
        with suppress(InputError):
            return load(name, wanted).main
        return None

    named = [name for name in visible if request.variable in (name, PurePosixPath(name).stem)]
    mains = named or [
        name
        for name in data
        if stems[name] not in _ROLES
        and not any(stems[name].startswith(f"{stems[k]}_") for k in data)
    ]
    mains = mains or data
    if not mains:
        raise source.error("the archive holds no matrix")
    if len(mains) > 1 and not named:
        found = ((name, tried(name, Request("any"))) for name in mains)
        mains = [name for name, A in found if A and A.shape[0] == A.shape[1]] or mains
    if len(mains) > 1:
        listing = ", ".join(map(repr, mains[:12]))
        raise source.error(f"the archive holds several files: {listing}. Name one with --variable")
    main = mains[0]
    others = {name: stems[name].removeprefix(f"{stems[main]}_") for name in visible if name != main}
    extras = {_ROLES[stem]: name for name, stem in others.items() if stem in _ROLES}
    wanted = request.variable if request.variable in extras else request.role
    if wanted in extras and not named:
        return load(extras[wanted], replace(request, role=wanted, variable=None))
    contents = load(main, replace(request, variable=None) if named else request)
    if request.vectors or 1 in contents.main.shape:
        return contents
    vectors = replace(request, role="b", variable=None, length=contents.main.shape[0])
    for role, name in extras.items():
        part = load(name, replace(vectors, role=role))
        setattr(contents, role, part.main)
        contents.notes += part.notes
    if contents.b is None:
        rest = {name: tried(name, vectors) for name in others if name not in extras.values()}
        # find_b reads a dot as a field of a struct, and knows a solution by its bare name.
        names = {name: others[name].replace(".", "_") for name in rest}
        find_b(contents, "", {names[k]: Variable.of(v) for k, v in rest.items() if v})
        unused = [name for name, v in rest.items() if not v or v.shape[0] != v.shape[1]]
        if contents.b is None and unused:  # also those that can't be read, under their full names
            contents.passed_over = advice(", ".join(map(repr, unused[:12])))
    return contents
