"""NumPy's .npy, of which each rank reads a share, and .npz. Nothing is ever unpickled."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from ...errors import on_all_ranks
from ..contents import (
    Contents,
    Entries,
    Request,
    checked_values,
    dense_piece,
    from_array,
    matrix_shape,
    scalar_type,
)
from ..ranks import ALONE, share
from ..source import Source
from .variables import Variable, choose

_SPARSE_PARTS = {"format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets"}


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = npy.read_magic(stream) == (1, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        header = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if min(header[0], default=0) < 0:
        raise ValueError("a size is negative")
    return header


def read_npy(source: Source, request: Request, comm: Any) -> Contents:
    with on_all_ranks(comm), source.blaming(".npy file"):
        with source.open() as stream:
            sizes, by_columns, dtype = _header(stream)
            body = stream.tell()
        if dtype.hasobject:
            raise source.error(
                "it holds pickled Python objects, which are never loaded. Save arrays of numbers "
                "with numpy.save, and sparse matrices with scipy.sparse.save_npz"
            )
        if dtype.kind not in "biufc":
            raise source.error(f"it holds values of type {dtype}, not numbers")
        shape = matrix_shape(source, sizes)
        source.check_size(shape, math.prod(shape))
        expected = body + math.prod(shape) * dtype.itemsize
        if source.size != expected:
            fault = "truncated" if source.size < expected else "overlong"
            raise source.error(f"{fault}: {source.size} bytes, but its header calls for {expected}")
        first, last = share(math.prod(shape), comm)
        data = source.read(body + first * dtype.itemsize, (last - first) * dtype.itemsize)
        piece = dense_piece(np.frombuffer(data, dtype), first, shape, "F" if by_columns else "C")
        piece = checked_values(source, piece)
    return Contents(Entries(shape, scalar_type(dtype), [piece], dense=True))


def read_npz(source: Source, request: Request, archive: zipfile.ZipFile) -> Contents:
    """A SciPy sparse matrix, perhaps with b and x0 beside its parts, or named arrays."""

    def load(member: str) -> Entries:
        inner = source.holding(archive.read(member), f"{source.name} ({member})")
        return read_npy(inner, request, ALONE).main

    def load_sparse() -> Entries:
        with source.open() as stream:
            return from_array(source, scipy.sparse.load_npz(stream))

    headers = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as stream:
                sizes, _, dtype = headers[member.removesuffix(".npy")] = _header(stream)
            if not dtype.hasobject:
                source.check_unpacked(math.prod(sizes) * dtype.itemsize)
    variables = {
        name: Variable(sizes, partial(load, name + ".npy"))
        for name, (sizes, _, dtype) in headers.items()
        if dtype.kind in "biufcO"
    }
    if {"format", "shape", "data"} <= headers.keys():
        for name in _SPARSE_PARTS & headers.keys() - {"format"}:
            if headers[name][2].kind not in ("biufc" if name == "data" else "iu"):
                raise source.error(f"the sparse matrix's {name} has the type {headers[name][2]}")
        shape = tuple(np.load(BytesIO(archive.read("shape.npy"))).tolist())
        source.check_size(shape, math.prod(headers["data"][0]))
        for name in (*_SPARSE_PARTS, "_is_array"):
            variables.pop(name, None)
        variables["A"] = Variable(shape, load_sparse)
    elif {"data", "indices", "indptr"} <= headers.keys() and request.variable in (None, "A"):
        with source.blaming(".npz file"), source.open() as stream, np.load(stream) as parts:
            entries = _compressed(source, parts)
        variables = {k: v for k, v in variables.items() if k not in _SPARSE_PARTS}
        contents = choose(source, variables | {"A": Variable.of(entries)}, request)
        contents.notes.append("its indptr is taken to be that of the rows, as in CSR")
        return contents
    return choose(source, variables, request)


def _compressed(source: Source, parts: Any) -> Entries:
    """CSC's arrays have the same names as CSR's, so any sign of those is refused."""
    arrays, rows = (parts["data"], parts["indices"], parts["indptr"]), len(parts["indptr"]) - 1
    shape = tuple(parts["shape"].tolist()) if "shape" in parts else (rows, rows)
    if shape[0] != rows or any("csc" in name.lower() for name in (Path(source.name).name, *parts)):
        raise source.error("it seems to be stored by columns. Save it with scipy.sparse.save_npz")
    if any(array.dtype.kind not in "iu" for array in arrays[1:]) or arrays[2][-1] != len(arrays[0]):
        raise source.error("its indices and indptr are not those of a CSR matrix, counted from 0")
    return from_array(source, scipy.sparse.csr_matrix(arrays, shape))


def encode_vectors(local: np.ndarray, n: int, leader: bool) -> list[bytes]:
    columns = () if local.shape[1:] == (1,) else local.shape[1:]
    header = BytesIO()
    if leader:
        fields = {"descr": local.dtype.str, "fortran_order": False, "shape": (int(n), *columns)}
        npy.write_array_header_1_0(header, fields)
    return [header.getvalue(), local.tobytes()]


def encode_npz(matrix: Any, vectors: dict[str, np.ndarray]) -> Iterator[bytes]:
    """What scipy.sparse.load_npz reads, with the vectors as further members."""
    stream = BytesIO()
    scipy.sparse.save_npz(stream, matrix)
    with zipfile.ZipFile(stream, "a", zipfile.ZIP_DEFLATED) as archive:
        for name, array in vectors.items():
            archive.writestr(name + ".npy", b"".join(encode_vectors(array, len(array), True)))
    yield stream.getvalue()
