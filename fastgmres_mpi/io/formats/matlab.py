"""MATLAB files: versions 4 to 7 through SciPy, and 7.3 through h5py."""

import math
import re
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from io import BytesIO
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from ..contents import Contents, Entries, Request, from_array
from ..source import BLOCK, Source
from .variables import Variable, choose

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_INTEGERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"}
_DATA_TYPES = {*_INTEGERS, 7, 9, 16, 17, 18}
_CHAR, _SPARSE, _LAST_NUMERIC = 4, 5, 15
_COMPLEX_FLAG = 0x800
_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")
_DEEPEST = 8
_V4_BYTES = 8, 4, 4, 2, 2, 1


def v4_order(head: bytes) -> str | None:
    """The byte order, if a variable of version 4 starts here. That version has no signature."""
    for machine, order in enumerate("<>" if len(head) > 20 else ""):
        kind, rows, columns, imaginary, letters = struct.unpack_from(order + "5i", head)
        typed = kind // 100 == 10 * machine and kind % 100 // 10 < len(_V4_BYTES) and kind % 10 < 3
        named = letters > 1 and re.fullmatch(rb"[A-Za-z_]\w*\0", head[20 : 20 + letters])
        if typed and named and min(rows, columns) >= 0 and imaginary in (0, 1):
            return order
    return None


def read_v4(source: Source, request: Request, comm: Any) -> Contents:
    data, at = source.read_all(), 0
    while at < len(data) and (order := v4_order(data[at : at + 256])):
        kind, rows, columns, imaginary, letters = struct.unpack_from(order + "5i", data, at)
        at += 20 + letters + rows * columns * (1 + imaginary) * _V4_BYTES[kind % 100 // 10]
    if at != len(data):
        raise source.error("truncated or damaged MATLAB file (it ends inside a variable)")
    return _read(source, request, lambda: BytesIO(data))


def read_v5(source: Source, request: Request, comm: Any) -> Contents:
    return _read(source, request, partial(_inflated, source))


def _read(source: Source, request: Request, stream: Callable[[], BytesIO]) -> Contents:
    with source.blaming("MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loaded = scipy.io.loadmat(stream())
    variables = {
        name: Variable(array.shape, partial(from_array, source, array, name))
        for top, value in loaded.items()
        if not top.startswith("__")
        for name, array in _arrays(top, value)
    }
    return choose(source, variables, request)


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not hasattr(value, "dtype"):
        return
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value.flat[0][field])
    elif value.dtype.kind == "O":
        for k, cell in enumerate(value.ravel("F"), 1):
            yield from _arrays(f"{name}{{{k}}}", cell)


def _inflated(source: Source) -> BytesIO:
    """The file without compression, within the limit on size and safe for SciPy to walk."""
    data = memoryview(source.read_all())
    order = "<" if data[_HEADER - 2 : _HEADER] == b"IM" else ">"
    plain = BytesIO()
    plain.write(data[:_HEADER])
    for kind, body in _elements(data[_HEADER:], order):
        if kind != _COMPRESSED:
            plain.write(struct.pack(order + "II", kind, len(body)))
            plain.write(body)
            continue
        inflater = zlib.decompressobj()
        step = BLOCK // 16  # zlib expands a thousandfold at most
        for start in range(0, len(body), step):
            plain.write(inflater.decompress(body[start : start + step]))
            source.check_unpacked(plain.tell())
        if not inflater.eof:
            raise ValueError("a compressed variable ends early")
    for _, body in _elements(plain.getbuffer()[_HEADER:], order):
        _check_array(body, order)
    plain.seek(0)
    return plain


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        if at + 8 > len(data):
            raise ValueError("it ends inside a variable")
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # up to four bytes share the tag
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise ValueError("it ends inside a variable")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_array(body: memoryview, order: str) -> None:
    """Refuse the damage on which SciPy would crash, or allocate without limit."""
    parts = list(_elements(body, order))
    if not parts:
        return
    flags = struct.unpack_from(order + "I", parts[0][1])[0]
    category = flags & 0xFF
    simple = _CHAR <= category <= _LAST_NUMERIC
    needed = 4 + 2 * (category == _SPARSE) + bool(flags & _COMPLEX_FLAG)
    if len(parts[0][1]) != 8 or (simple and len(parts) < needed):
        raise ValueError("a variable lacks some of its parts")
    if category < _SPARSE:
        sizes = np.frombuffer(parts[1][1], order + "i4").tolist()
        if len(sizes) < 2 or min(sizes) < 0 or math.prod(sizes) > max(len(body), BLOCK):
            raise ValueError("a variable has impossible dimensions")
    if category == _SPARSE:
        columns = np.frombuffer(parts[1][1], order + "i4")[1]
        kind, part = parts[4]
        starts = np.frombuffer(part, order + _INTEGERS[kind])[: columns + 1]
        if (starts[1:] < starts[:-1]).any():
            raise ValueError("the column pointers of a sparse matrix decrease")
    for kind, part in parts:
        if kind == _MATRIX and not simple:
            _check_array(part, order)
        elif kind not in _DATA_TYPES:
            raise ValueError(f"unknown type code {kind}")


def read_v73(source: Source, request: Request, comm: Any) -> Contents:
    try:
        import h5py
    except ImportError:
        raise source.error(
            "a MATLAB 7.3 file needs h5py: pip install h5py, or save it in MATLAB with -v7"
        ) from None
    with source.blaming("MATLAB 7.3 file"), source.open() as stream, h5py.File(stream) as file:
        return choose(source, dict(_stored(source, file, "", h5py)), request)


def _stored(source: Source, group: Any, prefix: str, h5py: Any) -> Iterator[tuple[str, Variable]]:
    for key in group:
        # A link may lead to another file.
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        name, node = prefix + key, group[key]
        category = node.attrs.get("MATLAB_class", "")
        category = category.decode() if isinstance(category, bytes) else str(category)
        if "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1)
            yield name, Variable(shape, partial(_load_sparse, source, node, shape, name))
        elif isinstance(node, h5py.Group):
            if name.count(".") < _DEEPEST:
                yield from _stored(source, node, name + ".", h5py)
        elif category.startswith(_NUMERIC_CLASSES) and not node.attrs.get("MATLAB_empty", 0):
            yield name, Variable(node.shape[::-1], partial(_load_dense, source, node, name))


def _values(source: Source, dataset: Any) -> np.ndarray:
    source.check_size(dataset.shape[::-1], math.prod(dataset.shape))
    if dataset.external or dataset.is_virtual:
        raise source.error(f"the values of {dataset.name} are kept in another file")
    values = np.asarray(dataset[()])
    if values.dtype.names:
        joined = values["real"].astype(np.complex128)
        joined.imag = values["imag"]
        return joined
    return values


def _load_dense(source: Source, dataset: Any, name: str) -> Entries:
    return from_array(source, _values(source, dataset).T, name)


def _load_sparse(source: Source, group: Any, shape: tuple[int, int], name: str) -> Entries:
    source.check_size(shape, group["data"].size if "data" in group else 0)
    values, rows, starts = (
        _values(source, group[key]).ravel() if key in group else np.zeros(0)
        for key in ("data", "ir", "jc")
    )
    parts = (values, rows.astype(np.int64), starts.astype(np.int64))
    return from_array(source, scipy.sparse.csc_matrix(parts, shape=shape), name)


def encode(arrays: dict[str, Any]) -> Iterator[bytes]:
    stream = BytesIO()
    scipy.io.savemat(stream, arrays, do_compression=True, oned_as="column")
    yield stream.getvalue()
