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


class _Text:
    """Finds sets of positions, through one scratch array that stays in the cache."""

    def __init__(self, text: bytes) -> None:
        self._text = text
        self._codes = np.frombuffer(text, np.uint8)
        self._padded = np.empty(len(text) // 64 * 64 + 64, np.bool_)
        self._padded[len(text) :] = False
        self.mask = self._padded[: len(text)]

    def _bits(self) -> np.ndarray:
        return np.packbits(self._padded, bitorder="little").view("<u8")

    def any_of(self, characters: bytes) -> np.ndarray:
        found = None
        for code in [code for code in characters if code in self._text] or characters[:1]:
            np.equal(self._codes, code, out=self.mask)
            found = self._bits() if found is None else found | self._bits()
        assert found is not None
        return found

    def digits(self) -> np.ndarray:
        values = np.subtract(self._codes, ord("0"), out=self.mask.view(np.uint8))
        np.less(values, 10, out=values.view(np.bool_))
        return self._bits()


def _step(cursors: np.ndarray) -> np.ndarray:
    moved = cursors << _ONE
    moved[1:] |= cursors[:-1] >> _TOP
    return moved


def _skip_any(cursors: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """Past a run of `kind`. A run that fills a whole word loses its cursor, which is safe."""
    moved = cursors + kind
    carries = ~moved
    carries &= kind
    carries >>= _TOP
    moved[1:] += carries[:-1]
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
    sets = _Text(text)
    end = sets.any_of(b"\n")
    lines = int(np.count_nonzero(sets.mask))
    blank, point, sign, letter = map(sets.any_of, (b" \r", b".", b"-+", b"eE"))
    digit = sets.digits()

    cursors = _step(end)
    cursors[0] |= _ONE
    if (cursors & blank).any():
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
    if np.array_equal(cursors, end):
        return lines
    if not np.array_equal(_skip_any(cursors, blank) | empty, end):
        return None
    return lines - int(np.count_nonzero(np.unpackbits(empty[empty != 0].view(np.uint8))))
