"""The block upper triangular preconditioner [F G; 0 S] of a saddle point [F G; B C].

S stands for the Schur complement C - B F^-1 G. With D = diag(F), and after Cahouet and Chabard
(1988), it is

    S^-1 = (C - B W G)^-1 + (C - alpha diag(B D^-1 G))^-1,    W = diag(F^-1 D 1) D^-1.

The diagonal matrix W acts like F^-1 on the smoothest vectors: it is the time step over the lumped
mass, or the permeability of a narrow channel. The second term serves the rough ones, and scales
like the pressure mass matrix over the viscosity. If F is itself like a mass matrix, W = D^-1 and
the first term is enough, as in the SIMPLE method.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...machine.alike import power
from ...machine.collectives import anywhere, totals
from ...petsc import algebra, vectors
from ...petsc.algebra import Owner
from ...petsc.rows import nonzeros
from ..base import Preconditioner, Usage
from ..multilevel.multigrid import Multigrid, Relaxation
from .blocks import Block, OnBlocks, solve

# Stokes systems take the fewest steps from 2.5 to 4, and Navier-Stokes systems from 1 to 3.
_ALPHA = 3.0
# A matrix needs multigrid if this share of its rows sum to less than this share of their diagonal.
_STIFF_ROWS, _STIFF_SUM = 0.1, 0.25
# Steady flow in a box has a mean W D of 0.03 to 0.06 times F's rows to the power 2/3. The first
# term then saves a quarter of the steps. That doesn't repay a product B W G of this many operations
# for each entry of F, as with equal-order elements.
_OPEN, _COSTLY = 0.02, 6


class Triangular(OnBlocks):
    """`multigrid` makes the preconditioner of an F that is like a Laplacian."""

    title = "block triangular"

    def __init__(self, primal: Block, dual: Block, multigrid: Callable[[], Preconditioner]) -> None:
        super().__init__([primal, dual])
        self._multigrid = multigrid

    def _build(self, P: PETSc.Mat) -> None:
        primal, dual = self._blocks
        self._G, self._term = self._own(self._submatrix(P, 0, 1)), self._own(dual.y.duplicate())
        self._product = self._own(primal.y.duplicate())
        with Owner() as own:
            F = own(self._submatrix(P, 0, 0))
            d, n, in_F = algebra.diagonal_of(F), F.getSize()[0], nonzeros(F)
            stiff = _is_stiff(F, d)
            self._part("F", self._multigrid if stiff else Relaxation, F)
            F.destroy()
            B, C = own(self._submatrix(P, 1, 0)), own(self._submatrix(P, 1, 1))
            gain = self._gain(d) if stiff else np.ones(len(d))
            if stiff:
                lumped = -_ALPHA * algebra.diagonal_of_product(B, 1 / d, self._G)
                S = own(algebra.plus_diagonal(C, lumped + (lumped == -algebra.diagonal_of(C))))
                kind = Multigrid if _is_stiff(S, algebra.diagonal_of(S)) else Relaxation
                self._part(f"C - {_ALPHA:g} diag(B D^-1 G)", kind, S)
            local = gain.sum(), in_F, nonzeros(B), nonzeros(self._G)
            gains, in_F, in_B, in_G = totals(P.comm.tompi4py(), *local)
            if not (stiff and gains > _OPEN * power(n, 5 / 3) and in_B * in_G > _COSTLY * n * in_F):
                self._add_smooth_term(B, gain / d, C, own)

    def _gain(self, diagonal: NDArray) -> NDArray:
        """Return F^-1 D 1 by the better kind of cycle. No row gets less than D^-1 gives it."""
        u, F = self._blocks[0], self.children[0]
        vectors.write(diagonal, u.x)
        F.set_usage(Usage(flexible=True))
        F.apply(u.x, u.y)
        F.set_usage(self.usage)
        return np.maximum(np.abs(vectors.local(u.y)), 1)

    def _add_smooth_term(self, B: PETSc.Mat, W: NDArray, C: PETSc.Mat, own: Owner) -> None:
        vectors.write(-W, self._product)
        B.diagonalScale(None, self._product)
        S, subject = own(B.matMult(self._G)), "-B W G"
        if C.norm(PETSc.NormType.INFINITY):
            S, subject = own(algebra.combination(S, 1, C)), "C - B W G"
        # A row of B may be empty, as where a pressure lies between walls.
        if anywhere(S.comm.tompi4py(), (empty := algebra.diagonal_of(S) == 0).any()):
            S = own(algebra.plus_diagonal(S, empty))
        self._part(subject, Multigrid, S)

    def _solve(self, transposed: bool) -> None:
        (u, p), F = self._blocks, self.children[0]
        if self.usage.symmetric:  # block diagonal, and as definite as F is
            solve(F, u.x, u.y, transposed)
            self._solve_complement(transposed)
            p.y.scale(-1)
        elif transposed:
            F.apply_transpose(u.x, u.y)
            self._G.multTranspose(u.y, self._term)
            p.x.axpy(-1, self._term)
            self._solve_complement(transposed)
        else:
            self._solve_complement(transposed)
            self._G.mult(p.y, self._product)
            u.x.axpy(-1, self._product)
            F.apply(u.x, u.y)

    def _solve_complement(self, transposed: bool) -> None:
        p, (first, *rest) = self._blocks[1], self.children[1:]
        solve(first, p.x, p.y, transposed)
        for M in rest:
            solve(M, p.x, self._term, transposed)
            p.y.axpy(1, self._term)


def _is_stiff(A: PETSc.Mat, diagonal: NDArray) -> bool:
    small = np.abs(algebra.times(A, 1.0)) < _STIFF_SUM * np.abs(diagonal)
    return totals(A.comm.tompi4py(), np.count_nonzero(small))[0] > _STIFF_ROWS * A.getSize()[0]
