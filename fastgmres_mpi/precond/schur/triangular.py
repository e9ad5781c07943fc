"""The block upper triangular preconditioner [F G; 0 S] of a saddle point [F G; B C].

S stands for the Schur complement C - B F^-1 G. With D = diag(F), and after Cahouet and Chabard
(1988), it is

    S^-1 = (C - B W G)^-1 + (C - alpha diag(B D^-1 G))^-1,    W = diag(F^-1 D 1) D^-1.

The diagonal matrix W acts like F^-1 on the smoothest vectors: it is the time step over the lumped
mass, or the permeability of a narrow channel. The second term serves the rough ones, and scales
like the pressure mass matrix over the viscosity. If F is itself like a mass matrix, W = D^-1 and
the first term is enough, as in the SIMPLE method. That also serves where multigrid fails on F, as
there is then no cycle to compute W with.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...facts.record import Facts, Inherited
from ...machine.alike import power
from ...machine.collectives import anywhere, totals
from ...petsc import algebra, vectors
from ...petsc.algebra import Owner
from ...petsc.rows import nonzeros, vector_for
from ..base import Maker, Preconditioner, Usage
from ..block_ilu import NodalILU
from ..combinators.split import Block, Split
from ..combinators.sums import Sum
from ..multilevel.multigrid import Multigrid, Relaxation
from .augmented import are_local_constraints, augmented, penalty
from .primal import is_stiff, serves, solvers_for

# Stokes systems take the fewest steps from 2.5 to 4, and Navier-Stokes systems from 1 to 3.
_ALPHA = 3.0
# Steady flow in a box has a mean W D of 0.03 to 0.06 times F's rows to the power 2/3. The first
# term then saves a quarter of the steps. That doesn't repay a product B W G of this many operations
# for each entry of F, as with equal-order elements.
_OPEN, _COSTLY = 0.02, 6


class Solvers(NamedTuple):
    """Those that a recipe has given."""

    primal: Maker | None
    dual: Maker | None
    """For the first term of S^-1."""
    dual_mass: Maker | None
    """For the second."""


class _Terms:
    """What the terms of S^-1 are made from, while it is being set up."""

    B: PETSc.Mat
    G: PETSc.Mat
    diagonal: NDArray
    gain: NDArray
    """W D"""
    penalty: NDArray | None
    """The diagonal of V, if F is augmented."""
    has_mass_term: bool
    has_smooth_term: bool


class Triangular(Split):
    """With one block, it is a preconditioner for F alone."""

    def __init__(
        self, blocks: Sequence[Block], inherited: Inherited, solvers: Solvers, is_bordered: bool
    ) -> None:
        super().__init__(blocks, upper=True)
        self.title = "block triangular" if len(blocks) > 1 else "one block"
        self._inherited, self._solvers = inherited, solvers
        self._is_bordered = is_bordered
        self._chosen: dict[tuple[str, bool], Maker] = {}
        self._terms = _Terms()
        self._complement = partial(_Complement, self._terms, solvers)

    def choices(self) -> dict[str, Any]:
        """Return the form and the parts, by their names in a recipe."""
        choices: dict[str, Any] = {"form": "triangular", "primal": self.children[0]}
        for complement in self.children[1:]:
            assert isinstance(complement, _Complement)
            choices |= complement.by_name
        return choices

    @property
    def shown_parts(self) -> Sequence[Preconditioner]:
        terms = (term for complement in self.children[1:] for term in complement.children)
        return [*self.children[:1], *terms]

    def _build(self, P: PETSc.Mat) -> None:
        with Owner() as own:
            F = own(self._submatrix(P, 0, 0))
            facts = Facts(F, inherited=self._inherited)
            if len(self._blocks) == 1:
                self._add_primal(facts, "F", needs_multigrid=True)
                return
            terms, stiff = self._terms, is_stiff(facts)
            terms.G = self._couplings[0, 1] = self._own(self._submatrix(P, 0, 1))
            terms.B = own(self._submatrix(P, 1, 0))
            terms.diagonal = facts.row_sums.diagonal
            C = own(self._submatrix(P, 1, 1))
            if stiff and are_local_constraints(terms.G, C):
                self._add_augmented(F)
            else:
                self._add_plain(facts, stiff)
            F.destroy()
            self._part(self._complement, C, "C")

    def _add_plain(self, facts: Facts, stiff: bool) -> None:
        terms = self._terms
        self._add_primal(facts, "F", stiff)
        stiff = stiff and not isinstance(self.children[0], NodalILU)
        terms.penalty = None
        terms.gain = self._gain(terms.diagonal) if stiff else np.ones(len(terms.diagonal))
        terms.has_mass_term = stiff
        terms.has_smooth_term = not stiff or _repays_smooth_term(terms, nonzeros(facts.P))

    def _add_augmented(self, F: PETSc.Mat) -> None:
        terms = self._terms
        terms.penalty = penalty(terms.B, terms.diagonal, terms.G)
        with Owner() as own:
            held = own(augmented(F, terms.B, terms.penalty, terms.G))
            facts = Facts(held, inherited=self._inherited)
            self._add_primal(facts, "F + G V^-1 B", needs_multigrid=True)
        terms.G.scale(2)
        terms.gain = np.ones(len(terms.diagonal))
        terms.has_mass_term = True
        terms.has_smooth_term = False

    def _add_primal(self, facts: Facts, subject: str, needs_multigrid: bool) -> None:
        """The solver that the first values have called for stays, and so do any modes."""
        kind = subject, needs_multigrid
        known = self._solvers.primal or self._chosen.get(kind)
        *hopeful, last = (
            [known] if known else solvers_for(facts, needs_multigrid, self._is_bordered)
        )
        for make in [*hopeful, last]:
            self.children, self._chosen[kind] = [], make
            M = self._part(make, facts.P, subject, facts)
            if make is last or serves(M, facts):
                break
            self._drop((make, subject))
        if facts.has_sought_modes and facts.modes:
            self._inherited = self._inherited._replace(modes=facts.modes)

    def _gain(self, diagonal: NDArray) -> NDArray:
        """Return F^-1 D 1 by the better kind of cycle. No row gets less than D^-1 gives it."""
        u, F = self._blocks[0], self.children[0]
        vectors.write(diagonal, u.x)
        F.set_usage(Usage(flexible=True))
        F.apply(u.x, u.y)
        F.set_usage(self.usage)
        return np.maximum(np.abs(vectors.local(u.y)), 1)

    def _solve_block(self, k: int, transposed: bool) -> None:
        super()._solve_block(k, transposed)
        if k and self.usage.symmetric:  # so that it is as definite as F is
            self._blocks[k].y.scale(-1)


class _Complement(Sum):
    """S^-1, which is set up on C. A term that has been given a solver is never left out."""

    def __init__(self, terms: _Terms, solvers: Solvers) -> None:
        super().__init__([])
        self._terms, self._solvers = terms, solvers
        self.by_name: dict[str, Preconditioner] = {}

    def _add_terms(self, C: PETSc.Mat) -> None:
        self.by_name = {}
        if self._terms.has_mass_term or self._solvers.dual_mass:
            self.by_name["dual_mass"] = self._add_mass_term(C)
        if self._terms.has_smooth_term or self._solvers.dual:
            self.by_name["dual"] = self._add_smooth_term(C)

    def _add_mass_term(self, C: PETSc.Mat) -> Preconditioner:
        terms = self._terms
        if terms.penalty is None:
            lumped = -_ALPHA * algebra.diagonal_of_product(terms.B, 1 / terms.diagonal, terms.G)
            subject = f"C - {_ALPHA:g} diag(B D^-1 G)"
        else:
            lumped, subject = -terms.penalty, "-V"
        cancels = lumped == -algebra.diagonal_of(C)
        with Owner() as own:
            S = own(algebra.plus_diagonal(C, lumped + cancels))
            facts = Facts(S)
            make = self._solvers.dual_mass or (Multigrid if is_stiff(facts) else Relaxation)
            return self._part(make, S, subject, facts)

    def _add_smooth_term(self, C: PETSc.Mat) -> Preconditioner:
        """It scales B in place."""
        terms, subject = self._terms, "-B W G"
        with Owner() as own:
            weights = own(vector_for(terms.B, columns=True))
            vectors.write(-terms.gain / terms.diagonal, weights)
            terms.B.diagonalScale(None, weights)
            S = own(terms.B.matMult(terms.G))
            if C.norm(PETSc.NormType.INFINITY):
                S = own(algebra.combination(S, 1, C))
                subject = "C - B W G"
            empty = algebra.diagonal_of(S) == 0  # as where a pressure lies between walls
            if anywhere(S.comm.tompi4py(), empty.any()):
                S = own(algebra.plus_diagonal(S, empty))
            return self._part(self._solvers.dual or Multigrid, S, subject)


def _repays_smooth_term(terms: _Terms, in_F: float) -> bool:
    """`in_F` are this rank's nonzeros."""
    n = terms.G.getSize()[0]
    local = terms.gain.sum(), in_F, nonzeros(terms.B), nonzeros(terms.G)
    gains, in_F, in_B, in_G = totals(terms.G.comm.tompi4py(), *local)
    is_open = gains > _OPEN * power(n, 5 / 3)
    return not (is_open and in_B * in_G > _COSTLY * n * in_F)
