"""The candidates that factor the matrix. Each learns its cost in steps, the cheapest first."""

import math
from abc import ABC, abstractmethod

from petsc4py import PETSc

from ..costs import COSTS
from ..machine.alike import power
from ..notes import Cause
from ..precond.base import Unfit
from ..precond.direct import libraries, superlu
from ..precond.direct.base import Factorisation, factor_bytes
from ..precond.memory import need, room
from .candidates import Candidate
from .structure import Structure

# Beyond this many nonzeros the fill matters, and SuperLU's cost for each grows by this power.
_SMALL, _SUPERLU_GROWTH = 50_000, 0.6
# An LU of a plane mesh took 0.3 to 15 times nnz^1.5 operations. One of a solid mesh, in which a
# plane is a dense block, took 10 to 40 times n^2. Its factors had about 0.75 sqrt(n operations)
# entries.
_PLANE, _SOLID, _FILL = 2, 12, 0.75
# A thin solid may have fewer entries by this factor. Factors that still can't fit get no ordering.
_THIN_SOLID = 10
# Bytes for a nonzero while the matrix, or only its graph, is gathered and ordered on one rank.
_MATRIX_BYTES, _GRAPH_BYTES = 60, 16
# Penalties on MUMPS. In parallel it doesn't match rows to columns, as a structurally
# unsymmetric matrix needs, or foresee the delayed pivots of a diagonal that is mostly zeros.
_UNSYMMETRIC, _DELAYED_PIVOTS = 10, 4
# Percent of workspace beyond MUMPS's estimate, without and with zeros on the diagonal, which delay
# pivots. Pages that it doesn't use cost nothing, and a shortage costs a new start with more.
_SPARE, _MORE_SPARE, _MOST_SPARE = (60, 300), 4, 10**5
# Where it pays at all, a dissection leaves this share of the operations of minimum degree.
_DISSECTED = 0.4
# A band overstates the operations for a circuit or a plant by this factor or more. If their factors
# seem not to fit, they get a bound on fill instead, as long as that allows this many times A.
_BAND_EXCESS, _LEAST_FILL = 100, 20
_MOST_ENTRIES = 2**31 - 1
# Factors may still serve a singular system, if b is in its range. That is worth these seconds.
_FOR_A_SINGULAR = 2
# A second opinion on singularity is worth this many times the cost of the first.
_SECOND_OPINION = 30


class Direct(Candidate, ABC):
    name, reason, trial, steps = "direct", Cause.ROBUST, 4, 1
    preconditioner: Factorisation
    _gathered_bytes: int
    _operations: float

    def __init__(self, A: Structure, preconditioner: Factorisation) -> None:
        self._A, self.preconditioner, self._surveyed = A, preconditioner, False
        self._estimate(_PLANE * power(A.nnz, 1.5) * (A.nnz > _SMALL))

    def refine_estimate(self, P: PETSc.Mat) -> bool:
        """It looks first at the growth of the graph, and then at an ordering."""
        A = self._A
        if not self._surveyed:
            self._surveyed = True
            self._survey()
        elif self.preconditioner.analysed:
            return False
        else:
            need(self._gathered_bytes * A.nnz, A.comm)
            self._analyse(P)
        return True

    def shows_singular(self, P: PETSc.Mat | None) -> bool:
        factors = self.preconditioner
        return factors.singular or (P is not None and factors.null_vector(P) is not None)

    def _survey(self) -> None:
        A = self._A
        if A.nnz > _SMALL and A.solid:
            self._estimate(max(self._operations, _SOLID * A.n * A.n))
            need(factor_bytes(self._entries) / A.ranks / _THIN_SOLID, A.comm)

    @abstractmethod
    def _analyse(self, P: PETSc.Mat) -> None: ...

    @abstractmethod
    def _estimate(self, operations: float) -> None:
        """Set the costs for so many operations, and keep that number."""

    @property
    def _entries(self) -> float:
        return max(_FILL * math.sqrt(self._A.n * self._operations), self._A.nnz)


class Mumps(Direct):
    preconditioner: libraries.Mumps
    _gathered_bytes = _GRAPH_BYTES

    def __init__(
        self, A: Structure, prefix: str | None = None, strict: bool = False, spare: int = 0
    ) -> None:
        super().__init__(A, libraries.Mumps(strict, spare or _SPARE[A.zeros > 0], prefix))

    @property
    def preparation(self) -> float:
        A, mumps = self._A, self.preconditioner
        ordering = COSTS.lu_dissection if mumps.dissects else COSTS.lu_analysis
        return self.set_up_cost + (0 if mumps.analysed else ordering.of(A.n, A.nnz))

    def fallback(self, cause: Cause, was_set_up: bool) -> Candidate | None:
        mumps = self.preconditioner
        strict, spare = mumps.strict, mumps.spare
        if cause is Cause.NO_WORKSPACE and spare < _MOST_SPARE:
            return Mumps(self._A, mumps.prefix, strict, _MORE_SPARE * spare)
        again = (was_set_up or mumps.one_triangle) and not strict and cause is not Cause.NO_MEMORY
        return Mumps(self._A, mumps.prefix, True, spare) if again else None

    def _survey(self) -> None:
        super()._survey()
        A, mumps = self._A, self.preconditioner
        self.penalty *= _DELAYED_PIVOTS if 2 * A.zeros > A.n else 1
        self.penalty *= _UNSYMMETRIC if A.structurally_unsymmetric else 1
        mumps.one_triangle = not mumps.strict and A.symmetric
        self._estimate(self._operations / (1 + mumps.one_triangle))
        mumps.dissects = self._repays_dissection(self._operations / _DISSECTED)

    def _analyse(self, P: PETSc.Mat) -> None:
        """Where minimum degree shows that a dissection would pay, that is a step of its own."""
        A, mumps = self._A, self.preconditioner
        mumps.analyse(P)
        if not mumps.dissects and self._repays_dissection(mumps.operations):
            mumps.free()
            mumps.dissects = True
            return self._estimate(_DISSECTED * mumps.operations)
        self._estimate(mumps.operations)
        try:
            need(mumps.nbytes, A.comm)
        except Unfit:
            if mumps.spare != _SPARE[1]:
                raise
            mumps.spare = _SPARE[0]
            self._analyse(P)

    def _estimate(self, operations: float) -> None:
        A, self._operations = self._A, operations
        self.set_up_cost = (COSTS.lu.of(A.n, A.nnz) + COSTS.lu_flop.call * operations) / A.ranks
        self.refresh_cost = self.set_up_cost
        self.step_cost = COSTS.lu_step.of(A.n / A.ranks, self._entries / A.ranks, A.ranks)

    def _repays_dissection(self, operations: float) -> bool:
        """`operations` are those with minimum degree. A dissection is slow with dense rows."""
        A = self._A
        saving = (1 - _DISSECTED) * COSTS.lu_flop.call * operations / A.ranks
        return saving > COSTS.lu_dissection.of(A.n, A.nnz) and not A.dense


class SuperLU(Direct):
    preconditioner: superlu.SuperLU
    _gathered_bytes = _MATRIX_BYTES

    def __init__(self, A: Structure, alone: bool) -> None:
        """It is `alone` if PETSc has no library that could give a better estimate."""
        super().__init__(A, superlu.SuperLU())
        self._alone = alone

    def second_guesses(self, other: Candidate) -> bool:
        """SuperLU pivots the most strictly."""
        return self.set_up_cost < _SECOND_OPINION * other.set_up_cost

    def _estimate(self, operations: float) -> None:
        A, self._operations = self._A, operations
        entries = A.nnz * power(max(A.nnz / _SMALL, 1), _SUPERLU_GROWTH)
        self.set_up_cost = COSTS.superlu.of(A.n, entries) + COSTS.superlu_flop.call * operations
        self.refresh_cost = self.set_up_cost
        self.step_cost = COSTS.superlu_step.of(A.n, self._entries, A.ranks)

    def _analyse(self, P: PETSc.Mat) -> None:
        A, lu = self._A, self.preconditioner
        lu.analyse(P)
        entries, operations = lu.entries, lu.operations
        too_long = COSTS.superlu_flop.call * operations > _FOR_A_SINGULAR + self.set_up_cost
        if lu.singular and too_long:
            raise Unfit(Cause.SINGULAR_PATTERN)
        if A.structurally_unsymmetric or (self._alone and A.nnz > _SMALL and not A.dimension):
            operations /= _BAND_EXCESS
            fitting = min(room(A.comm) / factor_bytes(1), _MOST_ENTRIES)
            if _LEAST_FILL * A.nnz < fitting < entries:
                entries = lu.most_entries = fitting / 2
        if entries > _MOST_ENTRIES:
            raise Unfit(Cause.TOO_MUCH_FILL)
        need(factor_bytes(entries), A.comm)
        self._estimate(operations)


def direct(A: Structure, prefix: str | None = None) -> list[Candidate]:
    if not (A.readable and A.finite):
        return []
    parallel: list[Candidate] = [Mumps(A, prefix)] if libraries.has("mumps") else []
    return [SuperLU(A, alone=not parallel), *parallel]
