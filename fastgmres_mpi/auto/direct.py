"""The candidates that factor the matrix. Each learns its cost in steps."""

from petsc4py import PETSc

from ..costs import COSTS
from ..machine.alike import power
from ..notes import Cause
from ..precond.base import Unfit
from ..precond.direct import libraries, superlu
from ..precond.direct.base import Factorisation, factor_bytes
from .candidates import Candidate, need, room
from .structure import Structure

# Beyond this many nonzeros the fill matters, and SuperLU's cost for each grows by this power.
_SMALL, _SUPERLU_GROWTH = 50_000, 0.6
# Bytes for a nonzero while the matrix is gathered and ordered on one rank.
_GATHERED_BYTES = 60
# Penalties on the parallel libraries. They don't match rows to columns, as a structurally
# unsymmetric matrix needs, or foresee the delayed pivots of a diagonal that is mostly zeros.
_UNSYMMETRIC, _DELAYED_PIVOTS = 10, 4
# Percent of workspace beyond MUMPS's estimate, without and with zeros on the diagonal, which delay
# pivots. Pages that it doesn't use cost nothing, and a shortage costs a new start with more.
_SPARE, _MORE_SPARE, _MOST_SPARE = (60, 300), 4, 10**5
# A dissection takes three times as long to find as a minimum degree ordering. It is worth that
# for a factorisation that takes this many times as long.
_WORTH_DISSECTING = 4
# A band overstates the operations for a circuit or a plant by this factor or more. If their factors
# seem not to fit, they get a bound on fill instead, as long as that allows this many times A.
_BAND_EXCESS, _LEAST_FILL = 100, 20
_MOST_ENTRIES = 2**31 - 1
# Factors may still serve a singular system, if b is in its range. That is worth these seconds.
_FOR_A_SINGULAR = 2
# A second opinion on singularity is worth this many times the cost of the first.
_SECOND_OPINION = 30


class Direct(Candidate):
    """As it stands, this serves a parallel library."""

    name, reason, trial = "direct", Cause.ROBUST, 4
    preconditioner: Factorisation

    def __init__(self, A: Structure, preconditioner: Factorisation) -> None:
        self._A, self.preconditioner, self._surveyed = A, preconditioner, False
        self.step_cost = COSTS.lu_step.of(A.n / A.ranks, A.nnz / A.ranks, A.ranks)
        self._estimate(0)

    def refine_estimate(self, P: PETSc.Mat) -> bool:
        """It looks first at the growth of the graph, and then at an ordering."""
        A = self._A
        if not self._surveyed:
            self._surveyed, solid = True, A.nnz > _SMALL and A.dimension == 3
            self._estimate(A.n * A.nnz if solid else 0)  # a plane through it is a dense block
        elif self.preconditioner.analysed:
            return False
        else:
            need(_GATHERED_BYTES * A.nnz, A.comm)
            self._analyse(P)
        return True

    def shows_singular(self, P: PETSc.Mat | None) -> bool:
        factors = self.preconditioner
        return factors.singular or (P is not None and factors.shows_null_vector(P))

    def _analyse(self, P: PETSc.Mat) -> None:
        self.preconditioner.analyse(P)
        self._estimate(self.preconditioner.operations)
        need(self.preconditioner.nbytes, self._A.comm)

    def _estimate(self, operations: float) -> None:
        A = self._A
        self.set_up_cost = (COSTS.lu.of(A.n, A.nnz) + COSTS.lu_flop.call * operations) / A.ranks
        analysis = 0 if self.preconditioner.analysed else COSTS.lu_analysis.of(A.n, A.nnz)
        penalty = _DELAYED_PIVOTS if 2 * A.zeros > A.n else 1
        penalty *= _UNSYMMETRIC if self._surveyed and A.structurally_unsymmetric else 1
        self.cost = (self.set_up_cost + analysis) * penalty


class Mumps(Direct):
    preconditioner: libraries.Mumps

    def __init__(self, A: Structure, strict: bool = False, spare: int = 0) -> None:
        super().__init__(A, libraries.Mumps(strict, spare or _SPARE[A.zeros > 0]))

    def fallback(self, cause: Cause, was_set_up: bool) -> Candidate | None:
        strict, spare = self.preconditioner.strict, self.preconditioner.spare
        if cause is Cause.NO_WORKSPACE and spare < _MOST_SPARE:
            return Mumps(self._A, strict, _MORE_SPARE * spare)
        return Mumps(self._A, True, spare) if was_set_up and not strict else None

    def _analyse(self, P: PETSc.Mat) -> None:
        A, mumps = self._A, self.preconditioner
        worthwhile = _WORTH_DISSECTING * COSTS.lu_analysis.of(A.n, A.nnz)
        for mumps.dissects in (False, True):
            if mumps.dissects == (self.set_up_cost > worthwhile):
                mumps.analyse(P)
                self._estimate(mumps.operations)
        try:
            need(mumps.nbytes, A.comm)
        except Unfit:
            if mumps.spare != _SPARE[1]:
                raise
            mumps.spare = _SPARE[0]
            self._analyse(P)


class SuperLU(Direct):
    preconditioner: superlu.SuperLU

    def __init__(self, A: Structure, alone: bool) -> None:
        """It is `alone` if PETSc has no library that could give a better estimate."""
        super().__init__(A, superlu.SuperLU())
        self._alone = alone

    def second_guesses(self, other: Candidate) -> bool:
        """SuperLU pivots the most strictly."""
        return self.cost < _SECOND_OPINION * other.set_up_cost

    def _estimate(self, operations: float) -> None:
        A = self._A
        entries = A.nnz * power(max(A.nnz / _SMALL, 1), _SUPERLU_GROWTH)
        self.set_up_cost = COSTS.superlu.of(A.n, entries) + COSTS.superlu_flop.call * operations
        self.cost = self.set_up_cost

    def _analyse(self, P: PETSc.Mat) -> None:
        A, lu = self._A, self.preconditioner
        lu.analyse(P)
        entries, operations = lu.entries, lu.operations
        if lu.singular and COSTS.superlu_flop.call * operations > _FOR_A_SINGULAR + self.cost:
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


def direct(A: Structure) -> list[Candidate]:
    if not (A.readable and A.finite):
        return []
    if libraries.has("mumps"):
        return [SuperLU(A, alone=False), Mumps(A)]
    parallel = [Direct(A, libraries.SuperLUDist())] if libraries.has("superlu_dist") else []
    return [SuperLU(A, alone=True), *parallel]
