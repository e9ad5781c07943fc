"""A KSP's operators as a `krylov.System`."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .. import native
from ..errors import InputError
from ..machine.reductions import Reducer
from ..machine.threads import one_blas_thread
from ..precond.base import Original
from ..sparse.packed import PackedOperator
from . import compat, packing, pcs
from .events import events
from .multilevel import Cycles
from .rows import ASSEMBLED
from .vectors import read, write

Map = Callable[[PETSc.Vec, PETSc.Vec], None]
Side = PETSc.PC.Side

# These run none of the user's Python, so they are spared the switch of NumPy's error state.
_PLAIN_PCS = {"none", "jacobi", "pbjacobi", "bjacobi", "sor", "ilu", "icc", "lu", "cholesky"}
_BLAS_PHASES = {"Deflate"} if native.compiled else {"Deflate", "Orthog"}


def _lends(vec: PETSc.Vec) -> bool:
    """Whether it can stand on one of our arrays, which have no room for ghost entries."""
    if vec.getType() != "mpi":
        return vec.getType() == "seq"
    with vec.localForm() as ghosted:
        return not ghosted


def under(errors: dict, function: Callable) -> Callable:
    """The user's code, to be run under the user's NumPy error state and not the solver's."""

    def call(*arguments: object) -> object:
        with np.errstate(**errors):
            return function(*arguments)

    return call


@contextmanager
def _on_one_thread(event: PETSc.LogEvent) -> Iterator[None]:
    with event, one_blas_thread():
        yield


class PetscSystem:
    """Holds the operators only from `bind` to `release`, and never the KSP."""

    def __init__(self, b: PETSc.Vec, x: PETSc.Vec, reducer: Reducer) -> None:
        self.size, self.length = b.getSize(), b.getLocalSize()
        self.first = b.getOwnershipRange()[0]
        self.dtype = np.dtype(PETSc.ScalarType)
        self.products = 0
        self._reducer = reducer
        self._in, self._out, self._between = x.duplicate(), b.duplicate(), b.duplicate()
        self._lends = _lends(b) and _lends(x)
        self._packing: packing.Packing | None = None
        self._cycles: Cycles | None = None
        self._state: tuple = ()
        self._operators: tuple[PETSc.Mat, ...] = ()

    @staticmethod
    def signature_of(b: PETSc.Vec, x: PETSc.Vec) -> tuple:
        """The same on all ranks. A system serves only vectors with its own signature."""
        return b.getType(), x.getType(), _lends(b), _lends(x), b.getOwnershipRanges().tobytes()

    def bind(
        self, ksp: PETSc.KSP, b: PETSc.Vec, transposed: bool, errors: dict, chosen: PETSc.PC | None
    ) -> bool:
        """Take the operators for one solve. True if they may differ from the last solve's.

        A `chosen` PC stands in for the KSP's. It goes on the right, so that the norm outlasts it.
        """
        A, P = ksp.getOperators()
        pc, side = (chosen, Side.RIGHT) if chosen else (ksp.getPC(), ksp.getPCSide())
        self._b, self._pc = b, pc
        self._side, self._transposed = side, transposed
        self._multiply: Map = A.multTranspose if transposed else A.mult
        maps = self._preconditioners(A, pc, ksp.getPCSide())
        if A.getType() not in ASSEMBLED:
            self._multiply = under(errors, self._multiply)
        self._cycles = Cycles.of(pc)
        self.strong = bool(self._cycles or (chosen and chosen.getType() == "python"))  # or factors
        self._uncounted = self._cycles.reductions if self._cycles else 0
        plain = pc.getType() in _PLAIN_PCS
        self._left, self._right = (under(errors, M) if M and not plain else M for M in maps)

        state = (*map(compat.state, (A, P, pc)), pc.getType(), side, transposed, self._projects)
        # A matrix-free operator can change without PETSc knowing.
        changed = state != self._state or A.getType() not in ASSEMBLED
        changed = not self._reducer.everywhere(not changed)
        self._state, self._operators = state, (A, P)
        if changed:
            self.drop_packing()
        return changed

    def release(self) -> None:
        """End a solve, so that nothing here keeps the user's objects alive."""
        if self._cycles:
            self._reducer.count += self._cycles.reductions - self._uncounted
        self._b = self._pc = self._left = self._right = self._null_space = self._cycles = None
        self._operators = ()
        vars(self).pop("_multiply", None)

    def phase(self, name: str) -> AbstractContextManager:
        """BLAS is held to one thread only where none of the user's code runs."""
        return _on_one_thread(events()[name]) if name in _BLAS_PHASES else events()[name]

    def destroy(self) -> None:
        self.drop_packing()
        for vec in (self._in, self._out, self._between):
            vec.destroy()

    def residual(self, x: NDArray | None, r: NDArray) -> None:
        def difference(x: PETSc.Vec, r: PETSc.Vec) -> None:
            self._product(x, r)
            r.aypx(-1, self._b)

        if x is None:
            read(self._b, r)
            if self._left:
                self._chain(r.copy(), r, self._left)
        else:
            self._chain(x, r, difference, self._left)

    def apply(self, z: NDArray, w: NDArray) -> None:
        self._chain(z, w, self._product, self._left)

    def precondition(self, y: NDArray, z: NDArray) -> None:
        if self._right:
            self._chain(y, z, self._right)
        elif self._null_space:  # an ill-conditioned basis magnifies what rounding left of it
            self._chain(y, z, self._project)
        else:
            z[:] = y

    def apply_preconditioned(self, y: NDArray, w: NDArray) -> None:
        if not self._right:
            self._chain(y, w, self._product, self._left)
            return
        self._chain(y, w, self._right, self._product)
        if self._left:
            self._chain(w.copy(), w, self._left)

    def let_vary(self, allowed: bool) -> None:
        if self._cycles:
            self._cycles.flexible = allowed and self._side == Side.RIGHT

    def packing_cost(self) -> float:
        if self._packing:
            return 0 if self._packing.operator else self._packing.cost
        if self._transposed or self._side == Side.SYMMETRIC or self._projects:
            return math.inf
        A, P = self._operators
        return packing.cost(A, P, pcs.stand_in(self._pc))

    def packed(self, horizon: float) -> PackedOperator | None:
        def apply_pc(v: NDArray) -> NDArray:
            out = np.empty(len(v), self.dtype)
            self._chain(v.astype(self.dtype, copy=False), out, self._pc.apply)
            return out

        if not (self._packing and self._packing.operator):
            self.drop_packing()
            (A, P), kind = self._operators, pcs.stand_in(self._pc)
            assert kind
            original = Original(apply_pc, self._reducer, horizon)
            with self.phase("Pack"):
                self._packing = packing.Packing(A, P, kind, original, self._side == Side.LEFT)
        return self._packing.operator

    def _preconditioners(
        self, A: PETSc.Mat, pc: PETSc.PC, asked: int
    ) -> tuple[Map | None, Map | None]:
        """As PETSc's own KSPs do, remove a null space only if the left side was asked for."""
        null_space = A.getTransposeNullSpace() if self._transposed else A.getNullSpace()
        self._projects = asked == Side.LEFT and bool(null_space.handle)
        self._null_space = null_space if self._projects else None
        apply = pc.applyTranspose if self._transposed else pc.apply

        def apply_and_project(v: PETSc.Vec, out: PETSc.Vec) -> None:
            apply(v, out)
            null_space.remove(out)

        if self._projects:
            return (apply_and_project, None) if self._side == asked else (None, apply_and_project)
        if pc.getType() == "none":
            return None, None
        if self._side != Side.SYMMETRIC:
            return (apply, None) if self._side == Side.LEFT else (None, apply)
        if self._transposed:
            raise InputError("-ksp_pc_side symmetric can't serve a transpose solve")
        return pc.applySymmetricLeft, pc.applySymmetricRight

    def _project(self, v: PETSc.Vec, out: PETSc.Vec) -> None:
        assert self._null_space
        v.copy(out)
        self._null_space.remove(out)

    def _product(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.products += 1
        self._multiply(x, y)

    def _chain(self, v: NDArray, out: NDArray, first: Map, second: Map | None = None) -> None:
        """out = second(first(v)), in place where the vector type allows."""
        source, target = self._in, self._out
        if self._lends:
            source.placeArray(v)
            target.placeArray(out)
        else:
            write(v, source)
        try:
            if second:
                first(source, self._between)
                second(self._between, target)
            else:
                first(source, target)
        finally:
            if self._lends:
                source.resetArray()
                target.resetArray()
        if not self._lends:
            read(target, out)

    def drop_packing(self) -> None:
        if self._packing:
            self._packing.free()
        self._packing = None
