"""Write vectors from all ranks, and whole matrices from one. The extension gives the format."""

import bz2
import gzip
import lzma
import os
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any

import numpy as np
import scipy.sparse

from ..errors import InputError, on_all_ranks
from ..machine import memory
from . import atomic
from .contents import scalar_type
from .formats import matlab, matrix_market, numpy_files, petsc_binary, table
from .ranks import before_and_total
from .source import Source

_DELIMITERS = {".txt": " ", ".csv": ",", ".tsv": "\t"}
_PETSC = (".petsc", ".bin")
_FOR_VECTORS = (".npy", ".mtx", *_DELIMITERS, *_PETSC)
_FOR_MATRICES = (".npz", ".mat", *_FOR_VECTORS)
_COMPRESSORS: dict[str, Callable[[Any], Any]] = {
    ".gz": lambda stream: gzip.GzipFile("", "wb", 6, stream, mtime=0),
    ".bz2": lambda stream: bz2.open(stream, "wb"),  # noqa: SIM115
    ".xz": lambda stream: lzma.open(stream, "wb"),  # noqa: SIM115
}
_LARGEST_MATLAB_VARIABLE = 2**31


def _extension(path: atomic.Path) -> str:
    return os.path.splitext(path)[1].lower()


def _format(path: atomic.Path, extension: str, known: tuple[str, ...], for_streams: str) -> str:
    if extension in known:
        return extension
    if atomic.is_stream(path):
        return for_streams
    fault = f"can't write the format {extension}" if extension else "no extension gives the format"
    raise InputError(f"{path}: {fault}. Use one of {', '.join(known)}")


def _vector_format(path: atomic.Path, comm: Any) -> str:
    found = ""
    with on_all_ranks(comm):
        if comm.rank == 0:
            found = _format(path, _extension(path), _FOR_VECTORS, ".txt")
    return comm.bcast(found)


def check_output(path: atomic.Path, comm: Any, *, vectors: bool) -> None:
    """Refuse now a path that couldn't be written after the solve. It leaves no file behind."""
    with on_all_ranks(comm):
        if comm.rank == 0:
            atomic.check_writable(path)
    if vectors:
        _vector_format(path, comm)


def _encode_vectors(kind: str, local: np.ndarray, n: int, leader: bool, bits: int) -> list[bytes]:
    if kind == ".npy":
        return numpy_files.encode_vectors(local, n, leader)
    if kind == ".mtx":
        return matrix_market.encode_vectors(local, n, leader)
    if kind in _PETSC:
        return petsc_binary.encode_vectors(local, n, leader, bits)
    return table.encode_vectors(local, _DELIMITERS[kind])


def write_vectors(
    path: atomic.Path, comm: Any, local: np.ndarray, n: int, start: int, *, petsc_indices: int = 32
) -> None:
    """Write each rank's rows, of shape (rows,) or (rows, columns), atomically and exactly.

    `petsc_indices` is the index width, in bits, of the PETSc that is to load a binary file.
    """
    if not all(comm.allgather(before_and_total(len(local), comm) == (start, n))):
        raise ValueError(f"the ranks' rows must cover 0 to {n} in order")
    kind = _vector_format(path, comm)
    dtype = scalar_type(np.result_type(*comm.allgather(local.dtype)))
    sections = _encode_vectors(kind, local.astype(dtype), n, comm.rank == 0, petsc_indices)
    atomic.write_sections(path, comm, sections)


def whole_format(path: str) -> tuple[str, str | None]:
    """The format and the compression that a name such as A.mtx.gz asks of `write_whole`."""
    compression = _extension(path) if _extension(path) in _COMPRESSORS else None
    extension = _extension(path[: -len(compression)] if compression else path)
    return _format(path, extension, _FOR_MATRICES, ".mtx"), compression


def write_whole(
    path: str, array: Any, vectors: dict[str, np.ndarray], *, petsc_indices: int = 32
) -> list[str]:
    """Without MPI: write a dense or CSR array. Returns the names of the vectors left out."""
    kind, compression = whole_format(path)
    if kind in _PETSC:  # there, only their order tells b from x0
        single = [role for role, vector in vectors.items() if vector.shape[1] == 1]
        square = array.shape[0] == array.shape[1]
        kept = {role: vectors[role] for role in single if "b" in single and square}
    else:
        kept = vectors if kind in (".npz", ".mat") else {}
    blocks = _encode_whole(path, kind, array, kept, petsc_indices)
    with atomic.replacing(path) as file:
        wrap = _COMPRESSORS[compression] if compression else nullcontext
        with wrap(file) as stream:
            for block in blocks:
                stream.write(block)
    return [role for role in vectors if role not in kept]


def _encode_whole(
    path: str, kind: str, array: Any, vectors: dict[str, np.ndarray], bits: int
) -> Iterable[bytes]:
    m, n = array.shape
    sparse = scipy.sparse.issparse(array)
    if kind == ".npz":
        return numpy_files.encode_npz(scipy.sparse.csr_matrix(array), vectors)
    if kind == ".mat":
        if array.size * (array.dtype.itemsize + 4 * sparse) >= _LARGEST_MATLAB_VARIABLE:
            raise InputError(f"{path}: a MATLAB 5 variable holds at most 2 GiB. Use .npz or .petsc")
        return matlab.encode({"A": array, **vectors})
    if kind in _PETSC and n != 1 and (sparse or m == n):
        matrix = scipy.sparse.csr_matrix(array)
        return petsc_binary.encode_matrix(matrix, list(vectors.values()), bits)
    if sparse and kind == ".mtx":
        return matrix_market.encode_matrix(array)
    if sparse:
        Source(f"{path} (a dense format)", 0, memory=memory.available_bytes()).check_size(
            (m, n), m * n
        )
        array = array.toarray()
    if not array.size and kind not in (".npy", ".mtx"):
        raise InputError(f"{path}: this format can't hold an empty array ({m} x {n})")
    return _encode_vectors(kind, array, m, True, bits)
