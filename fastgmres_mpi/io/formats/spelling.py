"""One number, as programs and people spell it."""

import math
import re

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII)
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-]\d{3}$)")
"""Fortran drops the letter from an exponent of three digits: 0.1-100."""
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_PLAIN = str.maketrans("EDdQq\u2212", "eeeee-")


class BadNumber(ValueError):
    """The message gives the cause. The caller adds the file and line."""


def quote(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")


def may_be_thousands(word: str) -> bool:
    return _THOUSANDS.fullmatch(word) is not None


def real(word: str, *, decimal_comma: bool = False) -> float:
    """A finite number. Unless `decimal_comma` vouches for it, 1,500 is refused as ambiguous."""
    plain = word.translate(_PLAIN)
    if "," in plain:
        if not decimal_comma and may_be_thousands(plain):
            raise BadNumber(
                f"{quote(word)} is ambiguous: the comma may mark decimals or thousands. "
                "Write numbers with a decimal point and no grouping"
            )
        plain = plain.replace(",", ".")
    if not _NUMBER.fullmatch(plain):
        if plain.lstrip("+-").lower() in ("nan", "inf", "infinity"):
            raise BadNumber(f"{quote(word)} is not a finite number (NaN and Inf can't be used)")
        plain = _BARE_EXPONENT.sub("e", plain)
        if "." not in plain or not _NUMBER.fullmatch(plain):
            raise BadNumber(f"malformed number {quote(word)}")
    value = float(plain)
    if math.isinf(value):
        raise BadNumber(f"{quote(word)} is too large for double precision")
    return value


def integer(word: str) -> int:
    """A whole number, also where a program wrote it as a real one: 3.0e+00."""
    if word.isascii() and word.isdigit() and len(word) < 19:
        return int(word)
    value = real(word)
    if not value.is_integer():
        raise BadNumber(f"{quote(word)} is not a whole number")
    if abs(value) >= 2**63:
        raise BadNumber(f"{quote(word)} is too large for a size or an index")
    return int(value)


def scalar(word: str, *, decimal_comma: bool = False) -> float | complex:
    """A real number, or a complex one as NumPy and MATLAB write it: (1+2j), 1-2i, 3i."""
    bare = word[1:-1] if word.startswith("(") and word.endswith(")") else word
    if not bare.endswith(("i", "j")):
        return real(word, decimal_comma=decimal_comma)
    parts = re.split(r"(?<=[\d.])(?=[+-])", bare[:-1], maxsplit=1)
    try:
        values = [real(part, decimal_comma=decimal_comma) for part in parts]
    except BadNumber:
        raise BadNumber(f"malformed or non-finite complex number {quote(word)}") from None
    return complex(*[0.0, *values][-2:])
