"""Tells the stiffness matrix of a solid from others. Every function is collective."""

import numpy as np
from numpy.typing import NDArray

from ..fields.modes import Modes
from ..fields.vector_field import VectorField
from ..machine.alike import power
from ..machine.collectives import totals
from ..petsc.algebra import times
from .record import Facts

# The entries between a solid's components have both signs. So in three dimensions, a third of the
# weight off the diagonal has the diagonal's sign. For diffusion it is at most a fifth.
_OF_LIKE_SIGN = 0.25
# A row annuls a rigid body mode if it leaves this share of its diagonal entry.
_ANNULLED = 1e-4
# Fewer than this share of the rows of each component do not, as they lie beside a support.
_HELD_ROWS = 0.5
# A body is held all round if those rows would make so many layers of a cube of its size.
# It is slender, or floats, if they would make less than one.
_ENCLOSED, _SLENDER = 5, 1


def displacements(facts: Facts, only_slender: bool = False) -> VectorField | None:
    """Return the field, if the matrix is that of a solid which has room to rotate."""
    if facts.block_size == 1 and facts.signs.like_share < _OF_LIKE_SIGN:
        return None
    if not (_has_diagonal_of_one_sign(facts) and facts.symmetric):
        return None
    field = facts.unknowns.vector_field
    if not field:
        return None
    everywhere = np.ones(len(field.nodes), bool)
    held = _held_share(facts, everywhere, field.components, field.size)
    layers = held * power(field.total, 1 / field.size)
    is_free = held < _HELD_ROWS and layers < (_SLENDER if only_slender else _ENCLOSED)
    return field if is_free else None


def annuls_translations(facts: Facts, field: NDArray, components: NDArray, count: int) -> bool:
    """A beam or a shell does not, as it has rotations too. `field` is a mask."""
    return _held_share(facts, field, components, count) < _HELD_ROWS


def annuls_modes(facts: Facts, modes: Modes) -> bool:
    """Each is measured by its own root mean square."""
    squares = np.array(totals(facts.comm, *np.sum(modes.vectors**2, axis=0)))
    free = _annulling(facts, modes.vectors / np.sqrt(squares / facts.n))
    return totals(facts.comm, np.count_nonzero(~free))[0] < _HELD_ROWS * facts.n


def _held_share(facts: Facts, field: NDArray, components: NDArray, count: int) -> float:
    """Return the largest share of a component's rows that a translation strains."""
    free = _annulling(facts, field[:, None] & (components[:, None] == np.arange(count)))
    local = (np.bincount(components[mask], minlength=count) for mask in (field & ~free, field))
    held, rows = np.array(totals(facts.comm, *np.concatenate([*local]))).reshape(2, -1)
    return max(held / np.maximum(rows, 1))


def _has_diagonal_of_one_sign(facts: Facts) -> bool:
    """The rows of the identity may have another sign."""
    diagonal = facts.row_sums.diagonal
    signs = np.sign(diagonal.real[diagonal != facts.row_sums.sums])
    total, count = totals(facts.comm, signs.sum(), len(signs))
    return abs(total) == count > 0


def _annulling(facts: Facts, vectors: NDArray) -> NDArray:
    """Return a mask of the rows that annul all columns of `vectors`."""
    bound = _ANNULLED * np.abs(facts.row_sums.diagonal)
    return np.all([np.abs(times(facts.P, 1.0 * v)) <= bound for v in vectors.T], axis=0)
