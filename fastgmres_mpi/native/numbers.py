"""Strict, quick parsing of lines that hold only indices and decimal numbers."""

import re
from io import BytesIO

import numpy as np
from numpy.typing import NDArray

from .. import native
from . import address

_REAL = rb"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d{1,9})?"
_RESPELL = bytes.maketrans(b"dD\r", b"ee ")


def parse_lines(text: bytes, limits: tuple[int, ...], reals: int) -> tuple[NDArray, NDArray] | None:
    """Indices from 0, one row for each of `limits` (none or two), and a row of values a line.

    None unless every line is blank or has just those numbers, in range and finite.
    """
    text = text if text.endswith(b"\n") else text + b"\n"
    if not native.compiled:
        return _parse_with_numpy(text, limits, reals)
    most = len(text) // (2 * (len(limits) + reals)) + 1
    indices, values = np.empty((2, most), np.int64), np.empty((most, reals))
    bounds = np.array(limits, np.int64)
    outputs = map(address, (bounds, *indices, values))
    count = native.routine("parse_lines")(text, len(text), len(limits), reals, *outputs)
    return (indices[: len(limits), :count], values[:count].copy()) if count >= 0 else None


def _parse_with_numpy(
    text: bytes, limits: tuple[int, ...], reals: int
) -> tuple[NDArray, NDArray] | None:
    fields = rb"[ \t\r]+".join([rb"\d{1,18}"] * len(limits) + [_REAL] * reals)
    if re.search(rb"(?m)^(?![ \t\r]*(?:%b[ \t\r]*)?$)" % fields, text):
        return None
    table = np.empty((0, len(limits) + reals))
    if text.strip():
        table = np.loadtxt(BytesIO(text.translate(_RESPELL)), ndmin=2)
    indices, values = np.split(table, [len(limits)], axis=1)
    if not (np.isfinite(values).all() and ((indices >= 1) & (indices <= limits)).all()):
        return None
    return indices.T.astype(np.int64) - 1, values.copy()
