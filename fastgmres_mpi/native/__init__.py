"""Loads the C library and picks its instruction set.

The modules here wrap its passes over memory, with NumPy twins for machines without a compiler.
"""

import ctypes
import os
from collections.abc import Callable
from ctypes import c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from . import structs
from .signatures import SIGNATURES

RUN = 16
PANEL = 8
"""The vectors of a panel, which holds them row by row."""
ISAS = ("portable", "avx2", "avx512")
# Through PETSc these may reach the user's Python, whose exceptions must come out again.
_CALLING_BACK = "mapped_steps", "fgmres_steps"


def _load() -> tuple[ctypes.CDLL | None, str]:
    """The library, or why there is none."""
    cause = "the C kernels were not built"
    for path in Path(__file__).parent.glob("_native*.so"):
        try:
            library = ctypes.CDLL(str(path))
        except OSError:
            continue
        unlike = [
            kind.__name__
            for kind in structs.ALL
            if library.struct_size(kind.__name__.encode()) != ctypes.sizeof(kind)
        ]
        if not unlike:
            return library, ""
        cause = f"the C kernels were built with another {unlike[0]} struct; install them again"
    return None, cause


_library, _absence = _load()
supported = ISAS[: _library.best_isa() + 1] if _library else ()
_wanted = os.environ.get("FASTGMRES_KERNEL", "")
compiled = _library is not None and _wanted != "numpy"
isa = _wanted if _wanted in supported else (supported or ISAS)[-1]


def describe() -> str:
    """The kernel in use, in words."""
    return f"C, {isa}" if compiled else f"NumPy, several times slower ({absence()})"


def absence() -> str:
    """Why the C kernels are not in use."""
    return _absence or "FASTGMRES_KERNEL asks for it"


@cache
def _symbol(name: str, dtype: Any, variant: str) -> Callable[..., Any]:
    parts = (name, np.dtype(dtype).name if dtype is not None else "", variant)
    assert _library
    prototype = ctypes.PYFUNCTYPE if name in _CALLING_BACK else ctypes.CFUNCTYPE
    result, arguments = SIGNATURES[name]
    return prototype(result, *arguments.values())(("_".join(filter(None, parts)), _library))


def kernel(name: str, dtype: Any) -> Callable[..., Any]:
    """A hot kernel, for this processor."""
    return _symbol(name, dtype, isa)


def portable(name: str, dtype: Any) -> Callable[..., Any]:
    return _symbol(name, dtype, ISAS[0])


def routine(name: str, dtype: Any = None) -> Callable[..., Any]:
    """One that has the same build for all processors."""
    return _symbol(name, dtype, "")


def pointer_to(function: Any) -> int | None:
    return c_void_p.from_buffer(function).value


def check(failed: int) -> None:
    """For the flag that a kernel returns if it exchanges messages."""
    if failed:
        raise RuntimeError("MPI failed in an exchange between ranks")


def counted(count: Any) -> Any:
    """For the result of a routine that returns -1 if it has found no memory."""
    if count < 0:
        raise MemoryError("no room for the set-up")
    return count


def address(array: Any) -> int | None:
    if array is None:
        return None
    try:  # several times quicker than `array.ctypes`, but only for one writable run of memory
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):
        return array.ctypes.data
