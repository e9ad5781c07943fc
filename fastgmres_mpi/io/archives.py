"""Tar and zip archives, as the SuiteSparse collection packs them. Nothing is written to disk."""

import tarfile
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath

from . import numpy_files
from .contents import Contents, Request
from .source import Source

Reader = Callable[[Source, Request], Contents]

_COMPRESSIONS = (".gz", ".bz2", ".xz")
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
    visible = [name for name in members if not _bare(name).name.startswith(".")]
    data = [name for name in visible if _bare(name).suffix in _SUFFIXES] or visible
    stems = {name: _bare(name).stem for name in data}

    def load(name: str, wanted: Request) -> Contents:
        shown = name if name.isprintable() else repr(name)
        return reader(source.holding(members[name](), f"{source.name} ({shown})"), wanted)

    named = [name for name in data if request.variable in (name, PurePosixPath(name).stem)]
    mains = named or [
        name
        for name, stem in stems.items()
        if stem not in ("b", "x0") and not any(stem.startswith(f"{s}_") for s in stems.values())
    ]
    mains = mains or data
    if not mains:
        raise source.error("the archive holds no matrix")
    if len(mains) > 1:
        listing = ", ".join(map(repr, mains[:12]))
        raise source.error(f"the archive holds several files: {listing}. Name one with --variable")
    main = mains[0]
    extras = {
        role: name
        for role in ("b", "x0")
        for name, stem in stems.items()
        if name != main and stem in (role, f"{stems[main]}_{role}")
    }
    wanted = request.variable if request.variable in extras else request.role
    if wanted in extras and not named:
        return load(extras[wanted], replace(request, role=wanted, variable=None))
    contents = load(main, replace(request, variable=None) if named else request)
    if not request.vectors:
        for role, name in extras.items():
            setattr(contents, role, load(name, replace(request, role=role, variable=None)).main)
    return contents
