"""The rule for all text that is not a plain table: each token is understood, or is refused.

A reader that searched for what it knows would drop the rest, which may change the matrix.
"""

import re
from collections.abc import Iterator

from ..source import Source
from .spelling import quote

_BLANKS = re.compile(r"\s*")


def scan(source: Source, text: str, token: re.Pattern, expected: str) -> Iterator[re.Match]:
    """Yield matches that cover the text, except for the blanks between them."""
    at = 0
    while (blanks := _BLANKS.match(text, at)) and (at := blanks.end()) < len(text):
        if not (found := token.match(text, at)):
            rest = text[at:]
            if rest.count("(") > rest.count(")") or rest.count("[") > rest.count("]"):
                raise source.error(f"truncated or damaged: {quote(rest)} is not closed")
            line = quote(rest.partition("\n")[0].strip())
            raise source.error(f"only {expected} can be read from it, not {line}")
        yield found
        at = found.end()
