"""Finds the part that each row plays in a saddle point system [F G; B C]."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..machine.collectives import anywhere, totals
from ..sparse.halo import Routes
from ..sparse.rows import Rows, spread
from .couplings import Couplings

# A row is dense if it has this many times the root of n entries, and this many times the mean.
_DENSE, _MOST_DENSE = (3, 20), 32
# A zero on the diagonal is taken for this share of its row, so that its couplings are huge.
_TINY = 1e-60
# The rows of a sample on each rank, and the share of them that make a search worthwhile.
_SAMPLES, _SUSPECT = 499, 0.01
# A row's negative weights are one-sided if they lean one way by this share.
_ONE_SIDED = 0.6
# Shares of the negative weight that a guess cuts: enough to be mended, to be relied on, and to end
# the search.
_PROMISING, _CLEAR, _ALL = 0.55, 0.7, 0.98
# One that cuts less than all may cut this much positive weight for each unit of negative weight.
_STRAY = 0.1
# Without this much positive weight in a row, a splitting may be just a red-black ordering.
_WITHIN = 0.01
# Votes end when so many in a row change nothing.
_CALM, _MOST_VOTES = 3, 50


class Role(IntEnum):
    PRIMAL = 0
    """A row of F, such as a velocity."""
    DUAL = 1
    """A row of C, such as a pressure."""
    DIAGONAL = 2
    """It has no entry off the diagonal, as for a Dirichlet condition."""
    DENSE = 3
    """One of a few constraints on very many unknowns."""


class Splitting(NamedTuple):
    roles: NDArray
    clear: bool
    """Whether the matrix is plainly a saddle point."""


class Search:
    """Of a few guesses at the dual rows, the one that cuts the most negative weight wins.

    A sample of the rows is enough for most matrices. Every method is collective.
    """

    def __init__(self, rows: Rows, halo: Routes, dense: NDArray) -> None:
        self._comm, self._diagonal = halo.comm, rows.own.diagonal()
        self._dense, self._alone = dense, ~rows.coupled()
        self._free = ~(self._alone | self._dense)
        self._inverse = _inverse(rows, self._diagonal) * self._free
        n = len(self._free)
        self._sample = C = Couplings(rows, halo, self._inverse, spread(n, _SAMPLES))
        leans = (np.abs(C.larger) > _ONE_SIDED * C.negative) | (np.abs(C.lead) > 1)
        dual = leans & (C.mostly_negative | (C.negative >= 1))
        counts = ((mask.sum() - _SUSPECT * len(dual)) for mask in (dual, leans & (C.negative >= 1)))
        local = 2 * leans.sum() - np.count_nonzero(C.negative), *counts
        majority, enough, tight = totals(self._comm, *local)
        self.tight = tight > 0
        """Whether the coupling between two fields outweighs the diagonal."""
        self.one_sided = majority > 0
        """Whether the negative weights are a second field's. Convection makes such weights too,
        but as many downstream as upstream."""
        self.worthwhile = self.one_sided and enough > 0
        """Whether the sample shows signs of a saddle point."""

    def split(self, rows: Rows, halo: Routes, labels: NDArray, count: int) -> Splitting:
        """`labels` are `count` declared fields, any one of which may be the dual one."""
        free, zero, C = self._free, self._diagonal == 0, self._sample
        zeros, bordered = totals(self._comm, (zero & free).sum(), (zero & self._dense).sum())
        exact = [*(labels == k for k in reversed(range(count)) if count > 1), zero]
        exact.append(self._diagonal.real < 0)
        dual, cut, stray = self._best(C, exact, zeros)
        if cut < _ALL:
            C = Couplings(rows, halo, self._inverse)
            dual, cut, stray = self._best(C, chain(exact, self._rough_guesses(C)), zeros)
        roles = np.select(
            [self._dense, self._alone, dual], [Role.DENSE, Role.DIAGONAL, Role.DUAL], Role.PRIMAL
        )
        positive, size = totals(self._comm, C.positive.sum(), len(C.rows))
        clear = cut > _CLEAR and stray <= _STRAY * cut and (zeros or positive > _WITHIN * size)
        clear = clear or (bordered and not zeros)
        return Splitting(roles.astype(np.int8), bool(clear))

    def _best(
        self, C: Couplings, guesses: Iterable[NDArray], zeros: float
    ) -> tuple[NDArray, float, float]:
        """Return the dual rows, and the negative and positive weight that they cut."""
        free, best = self._free, (np.zeros_like(self._free), 0.0, 0.0)
        for guess in guesses:
            dual = (guess | (self._diagonal == 0)) & free
            duals, size = totals(self._comm, dual.sum(), free.sum())
            if not zeros and 2 * duals > size:
                dual, duals = free & ~dual, size - duals
            if 0 < 2 * duals <= size:
                cut, stray = C.cut(dual)
                if cut >= _ALL:
                    return dual, cut, stray
                if cut > best[1] and stray <= _STRAY * cut:
                    best = dual, cut, stray
        return best

    def _rough_guesses(self, C: Couplings) -> Iterator[NDArray]:
        def guesses() -> Iterator[NDArray]:
            yield C.larger > 0  # the fields' units seldom balance
            # There are fewer constraints than unknowns, so each has more of the negative weight.
            yield C.negative**2 > C.negative_times(C.negative)
            # Of two fields on the same nodes, one has a_ij / a_ii > 0 where the other has it < 0.
            yield C.lead <= 0

        return (_voted(C, guess) for guess in guesses() if C.cut(guess)[0] > _PROMISING)


def _voted(C: Couplings, dual: NDArray) -> NDArray:
    """Mend a guess, as a few wrong rows can spoil the preconditioner.

    Each row's side spreads along its weights, and counts by how much negative weight it rests on.
    """
    sides, whole = (2.0 * dual - 1) * C.negative, C.negative + C.positive
    whole[whole == 0], calm = 1, 0
    for _ in range(_MOST_VOTES):
        sides += C.times(sides) / whole
        before, dual = dual, sides > 0
        calm = 0 if anywhere(C.comm, (dual != before).any()) else calm + 1
        if calm == _CALM:
            break
    return dual


def dense_rows(rows: Rows, nonzeros: int, comm: Any) -> NDArray | None:
    """Collective. Return a mask, unless there are none. If there are many, none is special."""
    starts, n = rows.own.starts + rows.ghost.starts, int(rows.ranges[-1])
    dense = is_dense(starts[1:] - starts[:-1], n, nonzeros / max(n, 1))
    return dense if 0 < totals(comm, dense.sum())[0] <= _MOST_DENSE else None


def is_dense(lengths: NDArray, n: int, mean: float) -> NDArray:
    """Return a mask, from the nonzeros in some rows or columns of a matrix with n rows."""
    return lengths > max(_DENSE[0] * n**0.5, _DENSE[1] * mean)


def _inverse(rows: Rows, diagonal: NDArray) -> NDArray:
    zeros = np.flatnonzero(diagonal == 0)
    diagonal, sizes = diagonal.copy(), np.zeros(len(zeros))
    for A in (rows.own, rows.ghost) if len(zeros) else ():
        which, at = A.entries_of(zeros)
        sizes += np.bincount(which, np.abs(A.values[at]), len(zeros))
    diagonal[zeros] = np.where(sizes > 0, _TINY * sizes, 1)
    return 1 / diagonal
