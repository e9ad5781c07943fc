"""What a matrix shows of itself for a few products. Every rank gets the same numbers."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..machine.alike import log
from ..machine.collectives import totals
from ..petsc.rows import ASSEMBLED, local_rows, nonzeros

_SAMPLES = 1009
# A row whose sum is below this share of its diagonal leaves constants almost alone.
_BALANCED = 0.02
# The edges of a histogram of the rows' shifts, from 1e-9 to 2. One reduction sums it.
_SHIFTS = np.ldexp([1, 1.25, 1.5, 1.75], np.arange(-30, 1)[:, None]).reshape(-1)
# Neighbourhoods are grown to this radius, or to this share of the rows.
_RADIUS, _SHARE = 12, 1 / 8
# One that gets there in fewer steps says nothing of a dimension.
_LEAST_RADIUS = 4
# Walls make a solid look flatter than it is, and jitter makes a plane look thicker.
_SOLID = 2.35


class Structure:
    """Collective, and so is each property. It holds the matrix."""

    def __init__(self, A: PETSc.Mat) -> None:
        self._A, self.comm = A, A.getComm().tompi4py()
        self.n, self.ranks = A.getSize()[0], self.comm.size
        self.sparse = A.getType() in ASSEMBLED
        self.readable = self.sparse or A.getType().endswith(("aij", "dense"))
        self.nnz = self.zeros = self.n
        """Nonzeros, and zeros on the diagonal."""
        self.finite = True
        self.shift = 0.0
        """By how much of its diagonal most rows' sums have the wrong sign."""
        self.diffusive = False
        """Whether most rows sum to about zero, so that smooth errors are slow to go."""
        if self.readable:
            self._survey()

    @cached_property
    def dimension(self) -> int | None:
        """2 or 3, by how fast a neighbourhood grows. None for a graph that is no mesh."""
        A, sizes = self._A, [1]
        inside, reached = A.createVecs()
        first, end = A.getOwnershipRange()
        ball = np.arange(first, end) == int(0.3719 * self.n)  # no simple fraction, so off the walls
        weights = np.resize(np.random.default_rng(0).uniform(1, 2, _SAMPLES), end - first)
        while len(sizes) <= _RADIUS and sizes[-1] < _SHARE * self.n:
            inside.setArray(weights * ball)
            A.mult(inside, reached)
            ball |= reached.getArray(readonly=True) != 0
            sizes.append(int(totals(self.comm, np.count_nonzero(ball))[0]))
        inside.destroy()
        reached.destroy()
        radius = len(sizes) - 1
        if radius < _LEAST_RADIUS:
            return None
        half = radius // 2
        growth = log(sizes[-1] / sizes[half]) / log((radius + 0.5) / (half + 0.5))
        return 3 if growth > _SOLID else 2

    @cached_property
    def structurally_unsymmetric(self) -> bool:
        """Whether the diagonal has zeros, and most entries have no mirror image."""
        if not (self.zeros and self.sparse):
            return False
        import scipy.sparse as sp  # slow to load, and most programs never come here

        with local_rows(self._A) as rows:
            own = rows.own
            B = sp.csr_matrix((own.values != 0, own.columns, own.starts), (len(own),) * 2)
            counts = B.multiply(B.T).count_nonzero(), B.count_nonzero()
        mirrored, entries = totals(self.comm, *counts)
        return 2 * mirrored < entries

    def _survey(self) -> None:
        A = self._A
        ones, sums = A.createVecs()
        ones.set(1)
        A.mult(ones, sums)
        diagonal = A.getDiagonal(ones)
        d, s = diagonal.getArray(readonly=True), sums.getArray(readonly=True)
        step = len(d) // _SAMPLES | 1
        with np.errstate(all="ignore"):
            shifts = np.nan_to_num(-(s[::step] / d[::step]).real, posinf=0, neginf=0)
        local = nonzeros(A), len(d) - np.count_nonzero(d)
        votes = not np.isfinite(s).all(), np.sign(_BALANCED - np.abs(shifts)).sum()
        bins = np.bincount(np.searchsorted(_SHIFTS, shifts), minlength=len(_SHIFTS) + 1) * step
        nnz, zeros, spoilt, balance, *counts = totals(self.comm, *local, *votes, *bins)
        self.nnz, self.zeros, self.finite = int(nnz), int(zeros), not spoilt
        quartile = int(np.searchsorted(np.cumsum(counts), sum(counts) / 4))
        self.diffusive, self.shift = balance > 0, float(_SHIFTS[quartile - 1]) if quartile else 0.0
        del d, s
        ones.destroy()
        sums.destroy()
