"""The rungs that factor the matrix. Each learns its price in steps, and pays for one at a time."""

import math

import numpy as np
from petsc4py import PETSc

from ..machine.alike import power
from ..petsc import vectors
from ..petsc.rows import local_rows
from ..precond.base import Unfit
from ..precond.direct import libraries
from ..precond.direct.superlu import Gathered
from .candidates import Rung, need, room
from .structure import Structure

# Seconds for an operation: in the parallel libraries on each rank, and in SuperLU.
_OPERATION, _SUPERLU_OPERATION = 1e-10, 1.5e-10
# Up to this many nonzeros, SuperLU is done before MUMPS has started.
_SMALL = 50_000
# Bytes for a nonzero while the matrix is gathered and ordered on one rank.
_GATHERED_BYTES = 60
# Pivoting adds to the estimated factors, and SuperLU's arrays grow by copying.
_MARGIN = 1.5
# The parallel libraries get the matrix distributed, and don't match rows to columns as a
# lopsided one needs.
_LOPSIDED_DOUBT = 10
# Nor does an analysis foresee the delayed pivots of a diagonal that is mostly zeros.
_DELAYS_DOUBT = 4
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
# From this condition number on, A is singular to working precision.
_SINGULAR = 1e14
# Factors may still serve a singular system, if b is in its range. That chance is worth this price.
_FOR_A_SINGULAR = 2
# A second opinion on that is worth this many times the price of the first.
_SECOND_OPINION = 30


class Direct(Rung):
    name = "direct"
    trial = 4
    factors: libraries.Library | Gathered | None = None

    def __init__(self, A: Structure) -> None:
        self._A, self._looks = A, 0
        self.step = 1e-3 + 30e-9 * A.nnz / A.ranks
        self.reason = "a pivoted LU is sure, and nothing else is likely to be cheaper"

    def look_closer(self, P: PETSc.Mat) -> bool:
        """First the growth of the graph, for a few products; then an ordering."""
        A, self._looks = self._A, self._looks + 1
        if self._looks == 1:
            solid = A.nnz > _SMALL and A.dimension == 3
            self._reprice(A.n * A.nnz if solid else 0)  # a plane through it is a dense block
        elif self.factors:
            return False
        else:
            need(_GATHERED_BYTES * A.nnz, self._A.comm)
            self._analyse(P)
        return True

    def set_up(self, pc: PETSc.PC) -> None:
        pc.setType(PETSc.PC.Type.PYTHON)
        self.refresh(pc)

    def refresh(self, pc: PETSc.PC) -> None:
        assert isinstance(self.factors, libraries.Library)
        self.factors.factor()
        pc.setPythonContext(self.factors)

    def finds_singular(self, pc: PETSc.PC | None) -> bool:
        """By the library's word, or if the factors in `pc` yield a z that A all but annuls."""
        if not self.factors or self.factors.singular or not pc:
            return bool(self.factors and self.factors.singular)
        P = pc.getOperators()[1]
        z, w, step = (P.createVecRight() for _ in range(3))
        z.setArray(np.random.default_rng(self._A.comm.rank).standard_normal(z.getLocalSize()))
        gains = []
        for _ in range(4):  # refining a solution of A z = 0 leaves only what A annuls
            P.mult(z, w)
            size = vectors.norm(z)
            gains.append(vectors.norm(w) / size if 0 < size < math.inf else math.inf)
            pc.apply(w, step)
            z.axpy(-1, step)
        for u in (z, w, step):
            u.destroy()
        return _SINGULAR * min(gains) < gains[0]

    def may_be_belied_by(self, other: Rung) -> bool:
        """SuperLU pivots the most strictly."""
        return isinstance(other, SuperLU) and other.price < _SECOND_OPINION * self.setting_up

    def free(self) -> None:
        if isinstance(self.factors, libraries.Library):
            self.factors.free()
        self.factors = None

    @property
    def _pivoting_doubt(self) -> float:
        """For the parallel libraries."""
        doubt = _DELAYS_DOUBT if 2 * self._A.zeros > self._A.n else 1
        return doubt * (_LOPSIDED_DOUBT if self._looks and self._A.lopsided else 1)

    def _reprice(self, operations: float) -> None:
        raise NotImplementedError

    def _analyse(self, P: PETSc.Mat) -> None:
        raise NotImplementedError

    def _gathered(self, P: PETSc.Mat) -> Gathered:
        with local_rows(P) as rows:
            return Gathered(rows, self._A.comm)


class Mumps(Direct):
    def __init__(self, A: Structure, strict: bool = False, spare: int = 0) -> None:
        super().__init__(A)
        self._strict, self._spare = strict, spare or _SPARE[A.zeros > 0]
        self.title = "direct (MUMPS, strict pivoting)" if strict else "direct (MUMPS)"
        self._analysis = 5e-3 + 2.5e-6 * A.n + 1e-7 * A.nnz  # on one rank
        self._reprice(0)

    def _reprice(self, operations: float) -> None:
        A = self._A
        self.setting_up = (2e-6 * A.n + 2e-7 * A.nnz + _OPERATION * operations) / A.ranks
        self.price = self.setting_up + (0 if self.factors else self._analysis)
        self.price *= self._pivoting_doubt

    def _analyse(self, P: PETSc.Mat) -> None:
        for dissect in (False, True):
            if dissect == (self.setting_up > _WORTH_DISSECTING * self._analysis):
                self.free()
                self.factors = mumps = libraries.Mumps(P, dissect, self._strict, self._spare)
                mumps.analyse()
                self._reprice(mumps.operations)
        try:
            need(mumps.nbytes, self._A.comm)
        except Unfit:
            if self._spare != _SPARE[1]:
                raise
            self._spare = _SPARE[0]
            self._analyse(P)

    def fallback(self, unfit: Unfit | None) -> Rung | None:
        if isinstance(unfit, libraries.Cramped) and self._spare < _MOST_SPARE:
            return Mumps(self._A, self._strict, _MORE_SPARE * self._spare)
        return None if unfit or self._strict else Mumps(self._A, True, self._spare)


class SuperLUDist(Direct):
    title = "direct (SuperLU_DIST)"

    def __init__(self, A: Structure) -> None:
        super().__init__(A)
        self._reprice(0)

    def _reprice(self, operations: float) -> None:
        A = self._A
        serial = 5e-3 + 5e-6 * A.n + 2e-7 * A.nnz
        self.setting_up = serial + (2e-7 * A.nnz + _OPERATION * operations) / A.ranks
        self.price = self.setting_up * self._pivoting_doubt

    def _analyse(self, P: PETSc.Mat) -> None:
        entries, operations = self._gathered(P).estimate()
        need(_factor_bytes(entries) / self._A.ranks, self._A.comm)
        self._reprice(operations)
        self.factors = library = libraries.Library(P, "superlu_dist")
        library.analyse()


class SuperLU(Direct):
    title = "direct (SuperLU on one rank)"

    def __init__(self, A: Structure, alone: bool) -> None:
        """It is `alone` if PETSc has no library that could give a better estimate."""
        super().__init__(A)
        self._alone, self._unfactored, self._most_entries = alone, False, math.inf
        self._reprice(0)

    def refresh(self, pc: PETSc.PC) -> None:
        gathered = self.factors if self._unfactored else self._gathered(pc.getOperators()[1])
        assert isinstance(gathered, Gathered)
        self.factors, self._unfactored = gathered, False
        gathered.factor(self._most_entries)
        pc.setPythonContext(libraries.OnArrays(gathered))

    def _reprice(self, operations: float) -> None:
        A = self._A
        start = 1e-3 + 3e-7 * A.nnz * power(max(A.nnz / _SMALL, 1), 0.6)
        self.price = self.setting_up = start + _SUPERLU_OPERATION * operations

    def _analyse(self, P: PETSc.Mat) -> None:
        A = self._A
        self.factors = gathered = self._gathered(P)
        self._unfactored = True
        entries, operations = gathered.estimate()
        if gathered.singular and _SUPERLU_OPERATION * operations > _FOR_A_SINGULAR + self.price:
            raise Unfit("the pattern of A is singular")
        if A.lopsided or (self._alone and A.nnz > _SMALL and not A.dimension):
            operations /= _BAND_EXCESS
            fitting = min(room(A.comm) / _factor_bytes(1), _MOST_ENTRIES)
            if _LEAST_FILL * A.nnz < fitting < entries:
                entries = self._most_entries = fitting / 2
        if entries > _MOST_ENTRIES:
            raise Unfit("its factors would be too many for 32-bit indices")
        need(_factor_bytes(entries), A.comm)
        self._reprice(operations)


def direct(A: Structure) -> list[Rung]:
    if not (A.readable and A.finite):
        return []
    if libraries.has("mumps"):
        return [SuperLU(A, alone=False), Mumps(A)]
    parallel = [SuperLUDist(A)] if libraries.has("superlu_dist") else []
    return [SuperLU(A, alone=True), *parallel]


def _factor_bytes(entries: float) -> float:
    return _MARGIN * entries * (np.dtype(PETSc.ScalarType).itemsize + 4)
