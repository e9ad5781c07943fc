"""A KSP's operators as a `krylov.System`."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .. import native
from ..errors import InputError
from ..krylov.system import Change, Maps
from ..machine.reductions import Reducer
from ..machine.threads import one_blas_thread
from ..native.dense import divide
from ..petsc import compat
from ..petsc.events import events
from ..petsc.multilevel import Cycles
from ..petsc.rows import ASSEMBLED
from ..petsc.vectors import read
from ..sparse.packed import PackedOperator
from . import blocks
from .chains import Chains, VecMap, in_c, lends
from .packing import Packing, stand_in
from .weighting import Weighting

Side = PETSc.PC.Side

_BLAS_PHASES = {"Deflate"} if native.compiled else {"Deflate", "Orthog"}
# Entries a row, assumed of a shell matrix; and how many times as many a solver reads.
_STENCIL, _DEAR = 7, 10
_DEAR_MATS = "mffd", "schurcomplement"
# A vector whose product is this far below that of b is a null vector to working precision.
_ANNULLED = 1e-12
# A copy in single precision gains nothing on a PETSc that is in single precision itself.
_IN_DOUBLE = np.dtype(PETSc.RealType) == np.float64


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
        self.products, self.compiled = 0, reducer.everywhere(native.compiled)
        self._reducer, self._chains = reducer, Chains(b, x, len(Maps._fields))
        self._packing: Packing | None = None
        self._cycles: Cycles | None = None
        self._weighting: Weighting | None = None
        self._state: tuple = (), ()
        self.maps: Maps | None = None

    @staticmethod
    def signature_of(b: PETSc.Vec, x: PETSc.Vec) -> tuple:
        """The same on all ranks. A system serves only vectors with its own signature."""
        return b.getType(), x.getType(), lends(b), lends(x), b.getOwnershipRanges().tobytes()

    def bind(
        self,
        ksp: PETSc.KSP,
        b: PETSc.Vec,
        transposed: bool,
        errors: dict,
        chosen: PETSc.PC | None,
        weights: NDArray | None,
    ) -> Change:
        """Take the operators for one solve.

        A `chosen` PC stands in for the KSP's. It goes on the right, so that the norm outlasts it.
        With `weights` any PC does, and the norm is that of b - A x with its rows so weighted.
        """
        (A, P), asked = ksp.getOperators(), ksp.getPCSide()
        pc, weighted = chosen or ksp.getPC(), weights is not None
        side = Side.RIGHT if chosen or weighted else asked
        self._A, self._b, self._pc, self._errors = A, b, pc, errors
        self._side, self._transposed = side, transposed
        self._multiply: VecMap = A.multTranspose if transposed else A.mult
        self._left, self._right = self._preconditioners(A, pc, asked)
        if weights is not None:
            self._weighting = Weighting(weights, b, self._right)
            self._left, self._right = self._weighting.left, self._right and self._weighting.right
        self._cycles, self.chosen = Cycles.of(pc), bool(chosen)
        self.strong = bool(self._cycles or (chosen and chosen.getType() == "python"))  # or factors
        self._uncounted = self._cycles.reductions if self._cycles else 0
        change = self._notice_change(A, P, pc)
        if self._foreign:
            self._multiply = under(errors, self._multiply)
            self._left, self._right = (M and under(errors, M) for M in (self._left, self._right))
        return change

    def release(self) -> None:
        """End a solve, so that nothing here keeps the user's objects alive."""
        if self._cycles:
            self._reducer.count += self._cycles.reductions - self._uncounted
        self._A = self._b = self._pc = self._left = self._right = None
        if self._weighting:
            self._weighting.destroy()
        self._null_space = self._cycles = self._weighting = None
        vars(self).pop("_multiply", None)

    def phase(self, name: str) -> AbstractContextManager:
        """BLAS is held to one thread only where none of the user's code runs."""
        return _on_one_thread(events()[name]) if name in _BLAS_PHASES else events()[name]

    def destroy(self) -> None:
        self.drop_packing()
        self._chains.destroy()

    def residual(self, x: NDArray | None, r: NDArray) -> None:
        def difference(x: PETSc.Vec, r: PETSc.Vec) -> None:
            self._product(x, r)
            r.aypx(-1, self._b)

        if x is None:
            read(self._b, r)
            if self._left:
                self._chains.run(r.copy(), r, self._left)
        else:
            self._chains.run(x, r, difference, self._left)

    def apply(self, z: NDArray, w: NDArray) -> None:
        self._chains.run(z, w, self._product, self._left)

    def precondition(self, y: NDArray, z: NDArray) -> None:
        if self._right:
            self._chains.run(y, z, self._right)
        elif self._null_space:  # an ill-conditioned basis magnifies what rounding left of it
            self._chains.run(y, z, self._project)
        else:
            z[:] = y

    def apply_preconditioned(self, y: NDArray, w: NDArray) -> None:
        if not self._right:
            self._chains.run(y, w, self._product, self._left)
            return
        self._chains.run(y, w, self._right, self._product)
        if self._left:
            self._chains.run(w.copy(), w, self._left)

    def call(self, function: Callable[..., int], *arguments: object) -> None:
        if error := (under(self._errors, function) if self._foreign else function)(*arguments):
            raise PETSc.Error(error)

    def let_vary(self, allowed: bool) -> None:
        if self._cycles:
            self._cycles.flexible = allowed and self._side == Side.RIGHT

    def weights_for_singular_pc(self, x: NDArray) -> NDArray | None:
        """A left PC that solves a singular problem blows rounding errors up into a null vector.

        Its norm is then noise. These weights put b - A x on the same scale, to stand in for it.
        """
        if not (self.dear and self.on_left):
            return None
        assert self._left
        b, u, v = np.empty((3, self.length), self.dtype)

        def gain(apply: VecMap, of: NDArray, out: NDArray) -> float:
            divide(of, self._reducer.norm(of) or 1, of)
            self._chains.run(of, out, apply)
            return self._reducer.norm(out)

        read(self._b, b)
        usual, weight = gain(self._product, b, u), gain(self._left, b, u)
        self.residual(x, u)
        singular = gain(self._left, u, v) > 0 and gain(self._product, v, u) < _ANNULLED * usual
        return np.full(self.length, weight) if singular and 0 < weight < math.inf else None

    def packing_cost(self) -> float:
        return self._packing.cost if self._packing else math.inf

    def packed(self, horizon: float) -> PackedOperator | None:
        assert self._packing
        if not self._packing.operator:
            with self.phase("Pack"):
                on_left = self._side == Side.LEFT
                self._packing.update(self._A, self._pc, self._apply_pc, on_left, horizon)
        return self._packing.operator

    def drop_packing(self) -> None:
        if self._packing:
            self._packing.free()

    def _notice_change(self, A: PETSc.Mat, P: PETSc.Mat, pc: PETSc.PC) -> Change:
        sides = self._side, self._transposed, self._projects, bool(self._weighting)
        patterns = compat.pattern_state(A), A == P or compat.pattern_state(P)
        state = (patterns, compat.identity(pc), pc.getType(), sides), (A.stateGet(), P.stateGet())
        differs = [new != old for new, old in zip(state, self._state, strict=True)]
        self._state, (anew, values) = state, self._reducer.totals(*differs)
        if anew:
            self._survey(A, pc)
            return Change.ALL
        # Neither a matrix-free operator nor a lagged PC tells PETSc when it changes.
        if (packing := self._packing) and packing.operator:
            values = values or not packing.follows(pc, self._apply_pc)
            if values:
                packing.operator = None
        return Change.VALUES if values or A.getType() not in ASSEMBLED else Change.NONE

    def _survey(self, A: PETSc.Mat, pc: PETSc.PC) -> None:
        """What a product costs, and how it can be taken."""
        pc.setUp()  # PETSc may leave that to the first application
        assembled, inner = A.getType() in ASSEMBLED, blocks.inner_pc(pc)
        in_A = (
            A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"] if assembled else _STENCIL * self.length
        )
        in_pc, kind = inner and blocks.entries(inner), stand_in(pc, inner)
        local = in_A, in_pc or 0, in_pc is None, kind is None
        in_A, in_pc, unknown, unlike = self._reducer.totals(*local)
        self.dear = bool(unknown) or A.getType() in _DEAR_MATS
        self.entries = ((_DEAR if self.dear else 1) * in_A + in_pc) / max(self.size, 1)
        self._foreign = self.dear or not assembled  # it may run the user's Python
        self.preconditioned = pc.getType() != "none"
        self.on_left = bool(self._left and not self._right)

        self.drop_packing()
        self._packing = self.maps = None
        if not self.compiled or self._side == Side.SYMMETRIC or self._projects or self._weighting:
            return
        if kind and assembled and not (unlike or self._transposed) and _IN_DOUBLE:
            self._packing = Packing(kind, self._reducer, (in_A + in_pc) / self._reducer.comm.size)
        if self._chains.lend:
            suffix, chains = "Transpose" * self._transposed, self._chains
            M, product = in_c("PCApply" + suffix, pc), in_c("MatMult" + suffix, A)
            R, L = [M] * bool(self._right), [M] * bool(self._left)
            links = R, [product, *L], [*R, product, *L]
            self.maps = Maps(*(chains.for_c(*numbered) for numbered in enumerate(links)))

    def _apply_pc(self, v: NDArray) -> NDArray:
        out = np.empty(len(v), self.dtype)
        self._chains.run(v.astype(self.dtype, copy=False), out, self._pc.apply)
        return out

    def _preconditioners(
        self, A: PETSc.Mat, pc: PETSc.PC, asked: int
    ) -> tuple[VecMap | None, VecMap | None]:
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
