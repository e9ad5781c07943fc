"""The factorisations. Each refines its estimate in steps, the cheapest first."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from petsc4py import PETSc

from ...costs import COSTS
from ...facts.record import Facts
from ...machine.alike import power
from ...notes import Cause, Note
from ...precond.base import Recipe, Unfit
from ...precond.direct import libraries
from ...precond.direct.base import factor_bytes
from ...precond.memory import need, room
from ..estimates import Estimate, Kind
from ..proposal import Declined, Proposal
from .common import without_entries

if TYPE_CHECKING:
    from ...precond.direct.superlu import SuperLU

_MUMPS: Recipe = {"type": "direct", "library": "mumps"}
_SUPERLU: Recipe = {"type": "direct", "library": "superlu"}
# Beyond this many nonzeros the fill matters, and SuperLU's cost for each grows by this power.
_SMALL, _SUPERLU_GROWTH = 50_000, 0.6
# An LU of a plane mesh took 0.3 to 15 times nnz^1.5 operations. One of a solid mesh, in which a
# plane is a dense block, took 10 to 40 times n^2. Its factors had about 0.75 sqrt(n operations)
# entries. The guesses are low in those ranges, as an ordering soon corrects one that is too low.
_PLANE, _SOLID, _FILL = 0.6, 10, 0.75
# On one system in ten, those guesses were too high by more than this factor.
_OVERSTATED = 20
# A thin solid may have fewer entries by this factor. Factors that still can't fit get no ordering.
_THIN_SOLID = 10
# Bytes for a nonzero while the matrix, or only its graph, is gathered and ordered on one rank.
_MATRIX_BYTES, _GRAPH_BYTES = 60, 16
# MUMPS's risks. In parallel it doesn't match rows to columns, as a structurally
# unsymmetric matrix needs, or foresee the delayed pivots of a diagonal that is mostly zeros.
_UNSYMMETRIC, _DELAYED_PIVOTS = 10, 4
# Percent of workspace beyond MUMPS's estimate, without and with zeros on the diagonal, which delay
# pivots. Pages that it doesn't use cost nothing, and a shortage costs a new start.
_WORKSPACE, _WORKSPACE_WITH_ZEROS = 60, 300
# Where it pays at all, a dissection leaves this share of the operations of minimum degree.
_DISSECTED = 0.4
# A band overstates the operations for a circuit or a plant by this factor or more. If their factors
# seem not to fit, they get a bound on fill instead, as long as that allows this many times A.
_BAND_EXCESS, _LEAST_FILL = 100, 20
_MOST_ENTRIES = 2**31 - 1
# Factors may still serve a singular system, if b is in its range. That is worth these seconds.
_FOR_A_SINGULAR = 2
# A solve takes one step, and one that has taken this many has failed.
_TRIAL = 4


class _FactorisationProposal(Proposal, ABC):
    _gathered_bytes: int

    def __init__(self, A: Facts, recipe: Recipe) -> None:
        unpriced = Estimate(Kind.FACTORISATION, 0, 0, 0, 1, _TRIAL, is_final=False)
        super().__init__(recipe, unpriced, Cause.ROBUST)
        self._A = A
        self._is_surveyed = self._is_ordered = False
        self._price(_PLANE * power(A.nnz, 1.5) if A.nnz > _SMALL else 0)

    def refine(self, P: PETSc.Mat) -> None:
        """It looks first at the growth of the graph, and then at an ordering."""
        if self._is_surveyed:
            need(self._gathered_bytes * self._A.nnz, self._A.comm)
            self._is_ordered = True
            self._analyse(P)
        else:
            self._is_surveyed = True
            self._survey()

    def free(self) -> None:
        """The analysis goes too, and must be made again."""
        super().free()
        self._price(self._operations)

    def _survey(self) -> None:
        A = self._A
        if A.nnz > _SMALL and A.solid:
            self._price(max(self._operations, _SOLID * A.n * A.n))
            need(factor_bytes(self._entries) / A.ranks / _THIN_SOLID, A.comm)

    @abstractmethod
    def _analyse(self, P: PETSc.Mat) -> None: ...

    @abstractmethod
    def _costs(self) -> tuple[float, float, float]:
        """Return those of the analysis, of the factorisation and of a step."""

    def _price(self, operations: float, is_final: bool = False) -> None:
        self._operations = operations
        analysis, set_up, step = self._costs()
        arithmetic = COSTS.lu_flop.call * operations / self._A.ranks
        is_guessed = analysis and not (is_final or self._is_ordered)
        self.estimate = replace(
            self.estimate,
            analysis=0 if is_final else analysis,
            possible_saving=(1 - 1 / _OVERSTATED) * arithmetic if is_guessed else 0,
            set_up=set_up,
            refresh=set_up,
            step=step,
            is_final=is_final,
        )

    @property
    def _entries(self) -> float:
        return max(_FILL * math.sqrt(self._A.n * self._operations), self._A.nnz)


class MumpsProposal(_FactorisationProposal):
    preconditioner: libraries.Mumps
    _gathered_bytes = _GRAPH_BYTES

    def __init__(self, A: Facts, strict: bool = False) -> None:
        workspace = _WORKSPACE_WITH_ZEROS if A.zeros else _WORKSPACE
        recipe = _MUMPS | {"ordering": "amd", "workspace": workspace}
        super().__init__(A, recipe | {"strict_pivoting": strict, "symmetric": False})

    def fallback(self, cause: Cause, was_set_up: bool) -> Proposal | None:
        if self.recipe["strict_pivoting"] or cause is Cause.NO_MEMORY:
            return None
        may_help = was_set_up or self.recipe["symmetric"]
        return MumpsProposal(self._A, strict=True) if may_help else None

    def _survey(self) -> None:
        super()._survey()
        A = self._A
        risk = _DELAYED_PIVOTS if 2 * A.zeros > A.n else 1
        risk *= _UNSYMMETRIC if A.structurally_unsymmetric else 1
        self.estimate = replace(self.estimate, risk=risk)
        symmetric = not self.recipe["strict_pivoting"] and A.symmetric
        operations = self._operations / 2 if symmetric else self._operations
        self._revise(symmetric=symmetric)
        self._price(operations)

    def _analyse(self, P: PETSc.Mat) -> None:
        """Where minimum degree shows that a dissection would pay, that is a step of its own."""
        mumps = self.preconditioner
        mumps.analyse(P)
        if self.recipe["ordering"] == "amd" and self._repays_dissection(mumps.operations):
            self._revise(ordering="automatic")
            self._price(_DISSECTED * mumps.operations)
            return
        try:
            need(mumps.nbytes, self._A.comm)
        except Unfit:
            if self.recipe["workspace"] == _WORKSPACE:
                raise
            self._revise(workspace=_WORKSPACE)
            self._price(mumps.operations)
        else:
            self._price(mumps.operations, is_final=True)

    def _costs(self) -> tuple[float, float, float]:
        A = self._A
        ordering = COSTS.lu_analysis if self.recipe["ordering"] == "amd" else COSTS.lu_dissection
        factoring = COSTS.lu.of(A.n, A.nnz) + COSTS.lu_flop.call * self._operations
        step = COSTS.lu_step.of(A.n, self._entries / A.ranks, A.ranks)
        return ordering.of(A.n, A.nnz), factoring / A.ranks, step

    def _repays_dissection(self, operations: float) -> bool:
        """`operations` are those with minimum degree. A dissection is slow with dense rows."""
        A = self._A
        saving = (1 - _DISSECTED) * COSTS.lu_flop.call * operations / A.ranks
        return saving > COSTS.lu_dissection.of(A.n, A.nnz) and not A.dense


class SuperLUProposal(_FactorisationProposal):
    preconditioner: "SuperLU"
    _gathered_bytes = _MATRIX_BYTES

    def __init__(self, A: Facts) -> None:
        super().__init__(A, _SUPERLU)
        self.estimate = replace(self.estimate, confirms_singularity=True)

    def _costs(self) -> tuple[float, float, float]:
        A = self._A
        entries = A.nnz * power(max(A.nnz / _SMALL, 1), _SUPERLU_GROWTH)
        factoring = COSTS.superlu.of(A.n, entries) + COSTS.superlu_flop.call * self._operations
        return 0, factoring, COSTS.superlu_step.of(A.n, self._entries, A.ranks)

    def _analyse(self, P: PETSc.Mat) -> None:
        A, lu = self._A, self.preconditioner
        lu.analyse(P)
        entries, operations = lu.entries, lu.operations
        too_long = COSTS.superlu_flop.call * operations > _FOR_A_SINGULAR + self.estimate.set_up
        if lu.singular and too_long:
            raise Unfit(Cause.SINGULAR_PATTERN)
        # The band says little of a graph that is no mesh, and there may be no other ordering.
        is_no_mesh = not libraries.has("mumps") and A.nnz > _SMALL and not A.dimension
        if A.structurally_unsymmetric or is_no_mesh:
            operations /= _BAND_EXCESS
            fitting = min(room(A.comm) / factor_bytes(1), _MOST_ENTRIES)
            if _LEAST_FILL * A.nnz < fitting < entries:
                entries = lu.max_entries = int(fitting / 2)
        if entries > _MOST_ENTRIES:
            raise Unfit(Cause.TOO_MUCH_FILL)
        need(factor_bytes(entries), A.comm)
        self._price(operations, is_final=True)


def propose_superlu(A: Facts) -> Iterator[Proposal | Declined]:
    obstacle = without_entries(A)
    yield Declined(_SUPERLU, obstacle) if obstacle else SuperLUProposal(A)


def propose_mumps(A: Facts) -> Iterator[Proposal | Declined]:
    obstacle = without_entries(A) if libraries.has("mumps") else Note(Cause.NO_LIBRARY, ("MUMPS",))
    yield Declined(_MUMPS, obstacle) if obstacle else MumpsProposal(A)
