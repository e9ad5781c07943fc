"""Fill in the triangle that a file leaves out."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..contents import Entries, Piece
from ..source import Source

MIRRORS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "symmetric": np.asarray,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}


def expand(source: Source, entries: Entries, symmetry: str, comm: Any) -> list[str]:
    """Add the mirror images to `entries`, and return notes for the user. Collective."""
    if symmetry == "general":
        return []
    if entries.shape[0] != entries.shape[1]:
        raise source.error(
            "a {} matrix must be square, not {} x {}".format(symmetry, *entries.shape)
        )
    mirror = MIRRORS[symmetry]
    lower = upper = odd_diagonal = False
    for piece in list(entries.pieces):
        on_diagonal = piece.rows == piece.columns
        diagonal = piece.values[on_diagonal]
        odd_diagonal |= bool((mirror(diagonal) != diagonal).any())
        i, j, values = piece.take(np.flatnonzero(~on_diagonal & (piece.values != 0)))
        lower |= bool((i > j).any())
        upper |= bool((i < j).any())
        entries.pieces.append(Piece(j, i, mirror(values)))
    lower, upper, odd_diagonal = np.any(comm.allgather((lower, upper, odd_diagonal)), axis=0)
    if lower and upper:
        raise source.error(
            f"the header says {symmetry}, but there are entries on both sides of the diagonal. "
            "Keep one triangle, or declare the matrix general"
        )
    return [f"the diagonal is not that of a {symmetry} matrix; kept as stored"] * int(odd_diagonal)
