"""What a matrix shows of itself for a few products. Every rank gets the same numbers."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..fields.roles import Role
from ..fields.unknowns import Unknowns
from ..machine.alike import power
from ..machine.collectives import totals
from ..native.storage import noise
from ..petsc.algebra import Owner, is_symmetric, times
from ..petsc.rows import ASSEMBLED, local_rows, nonzeros
from ..petsc.vectors import local, write
from .neighbourhood import Neighbourhood

_SAMPLES = 1009
# A row whose sum is below this share of its diagonal leaves constants almost alone.
_BALANCED = 0.02
# And below this share, the sum is zero but for rounding.
ANNULLED = 1e-13
# The edges of a histogram of the rows' shifts, from 1e-9 to 2. One reduction sums it.
_SHIFTS = np.ldexp([1, 1.25, 1.5, 1.75], np.arange(-30, 1)[:, None]).reshape(-1)
# Multigrid fails if about this many of the smoothest modes have a negative energy.
_INDEFINITE = 15
# Neighbourhoods grow from these fractions of the rows. None is simple, so they lie off the walls.
_SEEDS = 0.3719, 0.6143, 0.8317
# Below this many nonzeros, without and with zeros on the diagonal, a factorisation costs about as
# little as a search for fields and the set-up of their preconditioner.
_FEW = 100_000, 50_000
# Between two fields, some entries have this share of their diagonal entry, and its sign.
_ALIKE = 0.03


class Values:
    """Collective. The diagonal and a product with a random vector stand for a matrix's values."""

    def __init__(self, A: PETSc.Mat) -> None:
        with Owner() as own:  # a duplicate takes no collective, as a new vector does
            self._comm, self.diagonal = A.getComm().tompi4py(), local(v := own(A.getDiagonal()))
            write(np.resize(noise(), len(self.diagonal)), v)
            A.mult(v, w := own(v.duplicate()))
            self._product = local(w)

    def change_from(self, old: "Values") -> float:
        """Return the root mean square of the rows' relative changes. It is NaN if any value is."""
        rows = (old.diagonal != 0) | (self.diagonal != 0)
        before, after = (np.stack([v.diagonal[rows], v._product[rows]]) for v in (old, self))
        sizes = np.maximum(np.abs(before), np.abs(after)).max(axis=0)
        changes = np.abs(after - before).max(axis=0) / sizes
        spoilt = 0 * np.abs(self._product).sum()
        squares, count = totals(self._comm, np.square(changes).sum() + spoilt, len(changes))
        return (squares / count) ** 0.5 if count else np.inf


class Structure:
    """Collective, and so is each property. It holds the matrix."""

    def __init__(self, A: PETSc.Mat, unknowns: Unknowns | None = None) -> None:
        self.comm, self.unknowns = A.getComm().tompi4py(), unknowns or Unknowns(A)
        self.n, self.ranks = A.getSize()[0], self.comm.size
        self.sparse = A.getType() in ASSEMBLED
        self.readable = self.sparse or A.getType().endswith(("aij", "dense"))
        self.nnz = self.zeros = self.n
        """Nonzeros, and zeros on the diagonal."""
        self.finite, self.curl_curl = True, self.unknowns.hints.gradient is not None
        self.has_modes = bool(self.unknowns.modes or A.getNearNullSpace())
        self.shift = 0.0
        """By how much of its diagonal most rows' sums have the wrong sign."""
        self.annuls_constants = False
        """Whether every row sums to zero, so that constants are in the null space."""
        self.diffusive = False
        """Whether most rows sum to about zero, so that smooth errors are slow to go."""
        self.values = Values(A) if self.readable else None
        if self.values:
            self._diagonal, self._sums = self.values.diagonal, times(A, 1.0)
            self._survey()

    @property
    def dimension(self) -> int | None:
        """2 or 3, by how fast a neighbourhood grows. None for a graph that is no mesh."""
        return self._neighbourhood.dimension

    @property
    def is_plane(self) -> bool:
        """Whether it is the mesh of a surface."""
        return self._neighbourhood.is_plane(self.nnz)

    @cached_property
    def solid(self) -> bool:
        """Whether it is a mesh whose separators are too large for a plane's.

        One neighbourhood may lie along an edge of a solid. With several fields, more have a say.
        """
        if not (self.dimension or (self.may_be_coupled and self.unknowns.search.worthwhile)):
            return False
        if not self.is_plane:
            return True
        others = _SEEDS[1:] if self.may_be_coupled else ()
        return not all(self._neighbourhood_at(share).is_plane(self.nnz) for share in others)

    @cached_property
    def indefinite(self) -> bool:
        if self.curl_curl or self.shift * self.n <= _INDEFINITE:
            return False
        return self.shift * power(self.n, 2 / (self.dimension or 3)) > _INDEFINITE

    @property
    def drift(self) -> float:
        """By what share of the diagonal the entries on one side of it outweigh the other side's.

        It is large where a flow runs along the numbering, and ILU is then nearly exact.
        """
        drift, mixed = self._signs
        # The gradient of another field would look the same.
        if not drift or (mixed and self.unknowns.searchable and self.unknowns.search.one_sided):
            return 0.0
        return drift

    @cached_property
    def dense(self) -> bool:
        """Whether it has a few dense rows."""
        return self.sparse and totals(self.comm, self.unknowns.dense.sum())[0] > 0

    @cached_property
    def may_be_coupled(self) -> bool:
        """Whether it shows a sign of several fields that need a block preconditioner."""
        return bool((self.zeros or self._large or self._hinted) and self._shows_fields)

    @cached_property
    def roles(self) -> NDArray | None:
        """Each row's, if it plainly is a saddle point, of any size."""
        known = self.unknowns
        clear = self._shows_fields and known.splitting.clear and known.counts[Role.DUAL]
        return known.splitting.roles if clear else None

    @cached_property
    def saddle_point(self) -> bool:
        """Whether it plainly is one. Multigrid on all of a stabilised plane one does well."""
        if not (self._large and self.may_be_coupled):
            return False
        hard = self.zeros or self.unknowns.search.tight or self.solid
        return bool(hard and self.unknowns.splitting.clear)

    @cached_property
    def symmetric(self) -> bool:
        return is_symmetric(self._A)

    @cached_property
    def structurally_unsymmetric(self) -> bool:
        """Whether the diagonal has zeros, and most entries have no mirror image."""
        if not (self.zeros and self.sparse) or self.saddle_point:
            return False
        import scipy.sparse as sp  # slow to load, and most programs never come here

        with local_rows(self._A) as rows:
            own = rows.own
            B = sp.csr_matrix((own.values != 0, own.columns, own.starts), (len(own),) * 2)
            counts = B.multiply(B.T).count_nonzero(), B.count_nonzero()
        mirrored, entries = totals(self.comm, *counts)
        return 2 * mirrored < entries

    @property
    def _A(self) -> PETSc.Mat:
        return self.unknowns.P

    @property
    def _hinted(self) -> bool:
        return self.unknowns.hints.fields is not None and self.unknowns.declared.number > 1

    @cached_property
    def _shows_fields(self) -> bool:
        suspect = self.zeros or self._hinted or (self._signs[1] and self.unknowns.may_be_coupled)
        return bool(suspect and self.finite and self.unknowns.searchable)

    @property
    def _large(self) -> bool:
        return self.nnz > _FEW[self.zeros > 0]

    @cached_property
    def _signs(self) -> tuple[float, bool]:
        """From a sample: the drift, and whether any entries could be those between two fields."""
        if not self.sparse:
            return 0.0, False
        with local_rows(self._A) as rows:
            sample, which, columns, values = rows.sample()
            outside = columns >= len(rows.own)
            columns[outside] = rows.ghosts[columns[outside] - len(rows.own)] - rows.first
        sides, diagonal = np.sign(columns - sample[which]), self._diagonal[sample]
        shares = (values / np.where(diagonal == 0, np.inf, diagonal)[which]).real * (sides != 0)
        odd = np.count_nonzero((shares > _ALIKE) | (shares < -1))
        total, count, mixed = totals(self.comm, (shares * sides).sum(), len(sample), odd)
        return abs(total) / max(count, 1), mixed > 0

    @cached_property
    def _neighbourhood(self) -> Neighbourhood:
        return self._neighbourhood_at(_SEEDS[0])

    def _neighbourhood_at(self, share: float) -> Neighbourhood:
        """It grows from no Dirichlet row, and through no dense one."""
        d, s, seed = self._diagonal, self._sums, -1
        if 0 <= (at := int(share * self.n) - self._A.getOwnershipRange()[0]) < len(d):
            seed = at + int(np.argmax(s[at : at + _SAMPLES] != d[at : at + _SAMPLES]))
        return Neighbourhood(self._A, seed, self.unknowns.dense if self.dense else False)

    def _survey(self) -> None:
        d, s = self._diagonal, self._sums
        step = len(d) // _SAMPLES | 1
        with np.errstate(all="ignore"):
            shifts = -(s[::step] / d[::step]).real
            shifts[~np.isfinite(shifts)] = 0
        sizes = nonzeros(self._A), len(d) - np.count_nonzero(d)
        votes = not np.isfinite(s).all(), np.sign(_BALANCED - np.abs(shifts)).sum()
        bins = np.bincount(np.searchsorted(_SHIFTS, shifts), minlength=len(_SHIFTS) + 1) * step
        anchored = (np.abs(s) > ANNULLED * np.abs(d)).any()
        sums = totals(self.comm, *sizes, *votes, anchored, *bins.tolist())
        nnz, zeros, spoilt, balance, anchors, *counts = sums
        self.annuls_constants = not (anchors or spoilt)
        self.nnz, self.zeros, self.finite = int(nnz), int(zeros), not spoilt
        quartile = int(np.searchsorted(np.cumsum(counts), sum(counts) / 4))
        self.diffusive, self.shift = balance > 0, float(_SHIFTS[quartile - 1]) if quartile else 0.0
