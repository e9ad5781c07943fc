"""PRESB, the preconditioner for square blocks (Axelsson, Farouq and Neytcheva 2016).

It serves [F G; B C] where two fields share their nodes and C is close to a multiple of F, as in
optimal control and phase fields. With s t F = -C, it is the inverse of

    [F G; B  C - s B - t G],

which takes one solve with B + t F and one with G + s F. If those are definite, the preconditioned
eigenvalues lie in [1/2, 1], for any mesh and any parameter.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...machine.collectives import totals
from ...notes import Cause
from ...petsc import algebra
from ...petsc.algebra import Owner
from ..base import Maker, Unfit
from ..combinators.split import Block, Split
from ..multilevel.multigrid import Multigrid

# The sum of a block's entries over its trace is 0 for a stiffness matrix, and 1 to 4 for a mass
# matrix. Blocks are alike if that differs by less than this.
_SAME_KIND = 0.5
# G and B join the kth rows of the two fields if all but this share of their diagonals is nonzero.
_FEW = 0.01
# Shares of a diagonal: too little to be a stiffness matrix's, and rounding error.
_LEAST_STIFFNESS, _NOISE = 0.05, 1e-10


class _Summary:
    """Collective. What a block's diagonal and row sums show. `mass` may be another's."""

    def __init__(self, A: PETSc.Mat, mass: "_Summary | None" = None) -> None:
        diagonal, self.sums = algebra.diagonal_of(A), algebra.times(A, 1.0)
        self.trace, total = _total(A, diagonal), _total(A, self.sums)
        self.paired = _total(A, diagonal == 0) <= _FEW * A.getSize()[0]
        self.energy = (total / self.trace).real if self.trace else 0.0
        """That of a constant, over the trace."""
        self.concave = 0.0
        """The share of its rows in which it has a negative multiple of the mass matrix."""
        if mass and mass.energy > _SAME_KIND:
            # A phase field's potential adds such multiples. The scales come from the rest.
            stiffness = 1 - self.energy / mass.energy
            if abs(stiffness) > _LEAST_STIFFNESS:
                self.trace *= stiffness
            below = (self.sums / self.trace).real < -_NOISE * np.abs(diagonal / self.trace)
            self.concave = _total(A, below & ((mass.sums / mass.trace).real > 0)) / A.getSize()[0]


class Presb(Split):
    """Between two changes of variables, it is [B + t F  0; F  G + s F]^-1.

    Its set-up raises Unfit for blocks of another kind.
    """

    title, symmetric = "PRESB", False

    def __init__(self, blocks: Sequence[Block], solver: Maker | None) -> None:
        super().__init__(blocks, upper=False)
        self._solver = solver or Multigrid

    def choices(self) -> dict[str, Any]:
        """Return the form and the part, by their names in a recipe."""
        return {"form": "presb", "primal": self._solver()}

    def _build(self, P: PETSc.Mat) -> None:
        F = self._couplings[1, 0] = self._own(self._submatrix(P, 0, 0))
        with Owner() as own:
            G, B, C = (own(self._submatrix(P, *where)) for where in ((0, 1), (1, 0), (1, 1)))
            f, c = _Summary(F), _Summary(C)
            g, b = _Summary(G, f), _Summary(B, f)
            alike = not c.trace or abs(c.energy - f.energy) < _SAME_KIND
            if not (alike and g.paired and b.paired and f.trace and g.trace and b.trace):
                raise Unfit(Cause.UNLIKE_BLOCKS)
            root = math.sqrt(abs(c.trace / g.trace)) * math.sqrt(abs(f.trace / b.trace))
            self._s, self._t = (root * block.trace / f.trace for block in (g, b))
            sums = {"B + t F": (B, self._t, b), "G + s F": (G, self._s, g)}
            # A concave potential can make one indefinite. The other has the same derivatives.
            if abs(b.concave - g.concave) > _FEW:
                del sums[max(sums, key=lambda name: sums[name][2].concave)]
            for subject, (A, factor, _) in sums.items():
                self._part(self._solver, own(algebra.combination(A, factor, F)), subject)
            used = [block.trace for *_, block in sums.values()]
            self._scales = used[0] / b.trace, used[-1] / g.trace

    def _substitute(self, transposed: bool) -> None:
        first, second = self._blocks
        if transposed:
            second.x.axpy(self._s, first.x)  # (f, g + s f)
            super()._substitute(transposed)  # (y, q)
            second.y.axpy(self._t, first.y)
            first.y.swap(second.y)  # (q + t y, y)
        else:
            second.x.axpy(self._t, first.x)
            first.x.swap(second.x)  # (g + t f, f)
            super()._substitute(transposed)  # (z, y)
            first.y.axpy(self._s, second.y)  # (z + s y, y)

    def _solve_block(self, k: int, transposed: bool) -> None:
        """One of the two sums may serve for both."""
        block = self._blocks[k]
        self.children[-1 if k else 0].solve(block.x, block.y, transposed)
        block.y.scale(self._scales[k])


def _total(A: PETSc.Mat, values: NDArray) -> Any:
    real, imaginary = totals(A.comm.tompi4py(), values.sum().real, values.sum().imag)
    return complex(real, imaginary) if np.iscomplexobj(values) else real
