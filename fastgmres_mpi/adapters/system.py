"""A KSP's operators as a `krylov.System`."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .. import native
from ..auto.selector import Selector
from ..errors import InputError
from ..krylov.system import Change, Maps
from ..machine.reductions import Reducer
from ..machine.threads import one_blas_thread
from ..native.dense import divide
from ..petsc import compat, pcs
from ..petsc.events import events
from ..petsc.rows import ASSEMBLED, nonzeros, pattern_state
from ..petsc.vectors import read
from ..precond.base import Preconditioner, Usage
from ..sparse.packed import PackedOperator
from .chains import Chains, VecMap, in_c, lends
from .packing import Packing, copy_for
from .pc import PythonPC
from .weighting import Weighting

Side = PETSc.PC.Side

_BLAS_PHASES = {"Deflate"} if native.compiled else {"Deflate", "Orthog"}
# Entries a row, assumed of a shell matrix; and how many times as many a solver reads.
_STENCIL, _EXPENSIVE = 7, 10
_EXPENSIVE_MATS = "mffd", "schurcomplement"
# A vector whose product is this far below that of b is a null vector to working precision.
_ANNULLED = 1e-12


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
        self._packings: dict[bool, Packing] = {}
        """By whether they are transposed, since adjoint methods take turns with the two."""
        self._ours: Preconditioner | None = None
        self._weighting: Weighting | None = None
        self._state: tuple = (), (), None
        self._lagged = False
        self.maps: Maps | None = None

    @staticmethod
    def signature_of(b: PETSc.Vec, x: PETSc.Vec) -> tuple:
        """The same on all ranks. A system serves only vectors with its own signature."""
        return b.getType(), x.getType(), lends(b), lends(x), b.getOwnershipRanges().tobytes()

    def bind(
        self, ksp: PETSc.KSP, b: PETSc.Vec, transposed: bool, errors: dict, weights: NDArray | None
    ) -> Change:
        """Take the operators for one solve.

        A selector is applied on the right, so that the norm is the same whatever it chooses. With
        `weights` any PC is, and the norm is that of b - A x with its rows so weighted.
        """
        (A, P), asked, pc = ksp.getOperators(), ksp.getPCSide(), ksp.getPC()
        self._ours = ours = PythonPC.preconditioner_of(pc)
        side = Side.RIGHT if isinstance(ours, Selector) or weights is not None else asked
        lagged, pc = compat.is_lagged(pc), (ours and ours.petsc_pc) or pc
        self._A, self._b, self._pc, self._errors = A, b, pc, errors
        self._side, self._transposed = side, transposed
        self._multiply: VecMap = A.multTranspose if transposed else A.mult
        self._left, self._right = self._preconditioners(A, pc, asked)
        if weights is not None:
            self._weighting = Weighting(weights, b, self._right)
            self._left, self._right = self._weighting.left, self._right and self._weighting.right
        self.strong, self.linear = bool(ours and ours.strong), ours.linear if ours else None
        self.exact = bool(ours and ours.exact and A == P)
        self._uncounted = ours.reductions if ours else 0
        change = self._notice_change(A, P, pc, lagged)
        if self._foreign:
            self._multiply = under(errors, self._multiply)
            self._left, self._right = (M and under(errors, M) for M in (self._left, self._right))
        return change

    def release(self) -> None:
        """End a solve, so that nothing here keeps the user's objects alive."""
        if self._ours:
            self._reducer.count += self._ours.reductions - self._uncounted
        self._A = self._b = self._pc = self._left = self._right = None
        if self._weighting:
            self._weighting.destroy()
        self._null_space = self._ours = self._weighting = None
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
            self.apply_left(r)
        else:
            self._chains.run(x, r, difference, self._left)

    def apply_left(self, r: NDArray) -> NDArray:
        """Apply the left preconditioner or the weights, in place."""
        if self._left:
            self._chains.run(r.copy(), r, self._left)
        return r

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
        self.apply_left(w)

    def call(self, function: Callable[..., int], *arguments: object) -> None:
        if error := (under(self._errors, function) if self._foreign else function)(*arguments):
            raise PETSc.Error(error)

    def let_vary(self, allowed: bool) -> None:
        if self._ours:
            self._ours.set_usage(Usage(flexible=allowed and self._side == Side.RIGHT))

    def weights_for_singular_pc(self, x: NDArray) -> NDArray | None:
        """A left PC that solves a singular problem blows rounding errors up into a null vector.

        Its norm is then noise. These weights put b - A x on the same scale, to stand in for it.
        """
        if not (self.expensive and self.on_left):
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

    def packing_cost(self, horizon: float) -> float | None:
        return self._packing.cost(horizon) if self._packing else None

    def packed(self, horizon: float) -> PackedOperator | None:
        assert self._packing
        if not self._packing.operator:
            with self.phase("Pack"):
                on_left = self._side == Side.LEFT
                self._packing.update(self._A, self._pc, self._apply_pc, on_left, horizon)
        return self._packing.operator

    def drop_packing(self) -> None:
        for packing in self._packings.values():
            packing.free()

    @property
    def _packing(self) -> Packing | None:
        return self._packings.get(self._transposed)

    def _notice_change(self, A: PETSc.Mat, P: PETSc.Mat, pc: PETSc.PC, lagged: bool) -> Change:
        sides = self._side, self._projects, bool(self._weighting)
        patterns = pattern_state(A), A == P or pattern_state(P)
        kind = compat.identity(pc), pc.getType(), self._ours and [*self._ours.walk()]
        state = (patterns, kind, sides), (A.stateGet(), P.stateGet()), self._transposed
        differs = [new != old for new, old in zip(state, self._state, strict=True)]
        self._state, (anew, values, turned) = state, self._reducer.totals(*differs)
        # PETSc doesn't tell when it rebuilds a lagged PC, or when a matrix-free operator changes.
        values, self._lagged = values or (self._lagged and not lagged), lagged
        if anew:
            self.drop_packing()
            self._packings.clear()
        if anew or turned:
            self._survey(A, pc)
        if (packing := self._packing) and packing.operator:
            values = values or (lagged and not packing.matches(pc, self._apply_pc))
        for packing in self._packings.values() if values else ():
            packing.operator = None
        if anew or turned:
            return Change.ALL
        return Change.VALUES if values or A.getType() not in ASSEMBLED else Change.NONE

    def _survey(self, A: PETSc.Mat, pc: PETSc.PC) -> None:
        """Find what a product costs, and how it can be taken."""
        pc.setUp()  # PETSc may leave that to the first application
        assembled, inner = A.getType() in ASSEMBLED, pcs.inner_pc(pc)
        in_A = nonzeros(A) if assembled else _STENCIL * self.length
        in_pc = self._ours.cost if self._ours else inner and pcs.entries(inner)
        kind = copy_for(pc, inner)
        local = in_A, in_pc or 0, in_pc is None, kind is None
        in_A, in_pc, unknown, unlike = self._reducer.totals(*local)
        unknown = unknown or A.getType() in _EXPENSIVE_MATS
        self.expensive = bool(unknown or self.strong)
        self.entries = ((_EXPENSIVE if unknown else 1) * in_A + in_pc) / self._reducer.comm.size
        self._foreign = bool(unknown) or not assembled  # it may run the user's Python
        self.preconditioned = pc.getType() != "none"
        self.on_left = bool(self._left and not self._right)

        self.maps = None
        if not self.compiled or self._side == Side.SYMMETRIC or self._projects or self._weighting:
            return
        # A copy in single precision gains nothing on a PETSc that is in single precision itself.
        in_double = np.dtype(PETSc.RealType) == np.float64
        if kind and assembled and in_double and not (unlike or self._packing):
            packing = Packing(kind, self._reducer, self.entries, self._transposed)
            self._packings[self._transposed] = packing
        if self._chains.lend:
            suffix, chains = "Transpose" * self._transposed, self._chains
            M, product = in_c("PCApply" + suffix, pc), in_c("MatMult" + suffix, A)
            R, L = [M] * bool(self._right), [M] * bool(self._left)
            links = R, [product, *L], [*R, product, *L]
            self.maps = Maps(*(chains.for_c(*numbered) for numbered in enumerate(links)))

    def _apply_pc(self, v: NDArray) -> NDArray:
        out = np.empty(len(v), self.dtype)
        apply = self._pc.applyTranspose if self._transposed else self._pc.apply
        self._chains.run(v.astype(self.dtype, copy=False), out, apply)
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
