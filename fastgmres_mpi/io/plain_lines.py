"""Prove, at the speed of memory, that a block of text holds only well-formed lines of numbers.

Fast parsers stop at the first character that they don't expect and drop the rest of the line, so
they may see only text that has passed this check. A regular expression would take many times as
long as the parsing. Here all lines are matched at once instead: a set of positions in the text
is a string of bits, and every line has a cursor in such a set. Adding the set of all digits to the
cursors carries each of them past its run of digits. A cursor that meets the wrong character is
dropped, and the text is good if one arrives at every line end.
"""

import numpy as np

_ONE, _TOP = np.uint64(1), np.uint64(63)


def _bits(mask: np.ndarray) -> np.ndarray:
    packed = np.packbits(mask, bitorder="little")
    return np.concatenate((packed, np.zeros(8 - len(packed) % 8, np.uint8))).view("<u8")


def _step(cursors: np.ndarray) -> np.ndarray:
    moved = cursors << _ONE
    moved[1:] |= cursors[:-1] >> _TOP
    return moved


def _skip_any(cursors: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """Past a run of `kind`. A run that fills a whole word loses its cursor, which is safe."""
    moved = cursors + kind
    moved[1:] += moved[:-1] < kind[:-1]
    moved &= ~kind
    return moved


def _skip_some(cursors: np.ndarray, kind: np.ndarray) -> np.ndarray:
    return _skip_any(cursors & kind, kind)


def _skip_optional(cursors: np.ndarray, kind: np.ndarray) -> np.ndarray:
    found = cursors & kind
    return (cursors ^ found) | _step(found)


def count_plain_lines(text: bytes, indices: int, reals: int) -> int | None:
    """How many lines hold `indices` unsigned integers and then `reals` numbers.

    None unless all other lines are blank. `text` ends in a line feed. A number with a point but
    no digit beside it passes: parsers do refuse that.
    """
    codes = np.frombuffer(text, np.uint8)
    is_end = codes == ord("\n")
    end = _bits(is_end)
    blank, point, minus, plus = (_bits(codes == code) for code in b" .-+")
    digit = _bits(codes >= ord("0")) & _bits(codes <= ord("9"))
    letter = _bits(codes == ord("e"))
    if b"E" in text:
        letter |= _bits(codes == ord("E"))
    if b"\r" in text:
        blank |= _bits(codes == ord("\r"))
    sign = minus | plus

    cursors = _step(end)
    cursors[0] |= _ONE
    cursors = _skip_any(cursors, blank)
    empty = cursors & end
    for field in range(indices + reals):
        if field:
            cursors = _skip_some(cursors, blank)
        if field < indices:
            cursors = _skip_some(cursors, digit)
            continue
        cursors = _skip_optional(cursors, sign) & (digit | point)
        cursors = _skip_any(_skip_optional(_skip_any(cursors, digit), point), digit)
        exponents = cursors & letter
        cursors ^= exponents
        cursors |= _skip_some(_skip_optional(_step(exponents), sign), digit)
    if not np.array_equal(_skip_any(cursors, blank) | empty, end):
        return None
    empty_lines = np.count_nonzero(np.unpackbits(empty[empty != 0].view(np.uint8)))
    return int(np.count_nonzero(is_end) - empty_lines)
