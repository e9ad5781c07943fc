"""Loads the C library and picks its instruction set. The structs mirror c/common.h."""

import ctypes
import os
from collections.abc import Callable
from ctypes import c_double, c_int, c_int64, c_uint64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

RUN = 16
ISAS = ("portable", "avx2", "avx512")


def _fields(**types: Any) -> list[tuple[str, Any]]:
    return list(types.items())


class SketchStruct(ctypes.Structure):
    _fields_ = _fields(
        key=c_uint64, first=c_int64, size=c_int64, run=c_int64, sums=c_void_p, drawn=c_void_p
    )


class CSRStruct(ctypes.Structure):
    _fields_ = _fields(rows=c_int64, starts=c_void_p, columns=c_void_p, values=c_void_p)


class SlicedStruct(ctypes.Structure):
    _fields_ = _fields(
        words=c_int64, index=c_void_p, slots=c_void_p, loose=c_void_p, chain=c_void_p
    )


class PackedStruct(ctypes.Structure):
    _fields_ = _fields(
        length=c_int64, side=c_int64,
        own=SlicedStruct, ghost=SlicedStruct, lower=SlicedStruct, upper=SlicedStruct,
        pivots=c_void_p, work=c_void_p,
        borders=c_int64, border_at=c_void_p, far=c_void_p,
        sends=c_int64, send_from=c_void_p, outbox=c_void_p, inbox=c_void_p,
        messages=c_int64, requests=c_void_p, statuses=c_void_p,
        start_all=c_void_p, wait_all=c_void_p,
    )  # fmt: skip


class QRStruct(ctypes.Structure):
    _fields_ = _fields(
        length=c_int64, most=c_int64,
        columns=c_void_p, rhs=c_void_p, r=c_void_p, r_inverse=c_void_p,
        norms=c_void_p, residuals=c_void_p, conditions=c_void_p,
    )  # fmt: skip


# Result and arguments: i is int64, p a pointer, d a double, e an error flag, - nothing.
_SIGNATURES = {
    "dots": "-iipiip",
    "combine": "-iipiipp",
    "recur": "-ipppppp",
    "qr_extend": "ipiidd",
    "qr_solve": "-pip",
    "precondition": "-ppp",
    "steps": "eppiiippp",
    "narrow_rows": "-ippp",
    "widen_rows": "-ippdp",
    "parse_lines": "ipiiipppp",
    "period": "ip",
    "is_chained": "ip",
    "levels": "-ppp",
    "ilu": "eppppp",
    "pack": "epiippdppp",
}
_CODES: dict[str, Any] = {"i": c_int64, "p": c_void_p, "d": c_double, "e": c_int, "-": None}


def _load() -> ctypes.CDLL | None:
    for path in Path(__file__).parent.glob("_native*.so"):
        try:
            return ctypes.CDLL(str(path))
        except OSError:
            continue
    return None


_library = _load()
supported = ISAS[: _library.best_isa() + 1] if _library else ()
_wanted = os.environ.get("FASTGMRES_KERNEL", "")
compiled = _library is not None and _wanted != "numpy"
isa = _wanted if _wanted in supported else (supported or ISAS)[-1]


def describe() -> str:
    """The kernel in use, in words."""
    if compiled:
        return f"C, {isa}"
    cause = "FASTGMRES_KERNEL asks for it" if _library else "the C kernels were not built"
    return f"NumPy, several times slower ({cause})"


@cache
def _symbol(name: str, dtype: Any, variant: str) -> Callable[..., Any]:
    parts = (name, np.dtype(dtype).name if dtype is not None else "", variant)
    function = getattr(_library, "_".join(filter(None, parts)))
    function.restype, *function.argtypes = (_CODES[code] for code in _SIGNATURES[name])
    return function


def kernel(name: str, dtype: Any) -> Callable[..., Any]:
    """A hot kernel, for this processor."""
    return _symbol(name, dtype, isa)


def portable(name: str, dtype: Any) -> Callable[..., Any]:
    return _symbol(name, dtype, ISAS[0])


def routine(name: str, dtype: Any = None) -> Callable[..., Any]:
    """A set-up routine, which has one build for all processors."""
    return _symbol(name, dtype, "")


def address(array: Any) -> int | None:
    if array is None:
        return None
    try:  # several times quicker than `array.ctypes`, but only for one writable run of memory
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):
        return array.ctypes.data
