"""A KSP's operators as a `krylov.System`."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .. import native
from ..krylov.system import Change, Maps
from ..machine.reductions import Reducer
from ..machine.threads import one_blas_thread
from ..petsc import pcs
from ..petsc.events import events
from ..petsc.rows import ASSEMBLED, nonzeros
from ..petsc.vectors import read
from ..precond.base import Usage
from ..sparse.packed import PackedOperator
from . import compact
from .chains import Chains, in_c, lends
from .changes import ChangeWatch
from .packing import Packing, copy_for
from .sides import Side, Sides, under

_BLAS_PHASES = {"Deflate"} if native.compiled else {"Deflate", "Orthog"}
# Entries a row, assumed of a shell matrix; and how many times as many a solver reads.
_STENCIL, _EXPENSIVE = 7, 10
_EXPENSIVE_MATS = "mffd", "schurcomplement"
_MATRIX_FREE = "shell", "python", *_EXPENSIVE_MATS


@contextmanager
def _on_one_thread(event: PETSc.LogEvent) -> Iterator[None]:
    with event, one_blas_thread():
        yield


class PetscSystem:
    """Holds the operators only from `bind` to `release`, and never the KSP."""

    _sides: Sides

    def __init__(self, b: PETSc.Vec, x: PETSc.Vec, reducer: Reducer) -> None:
        self.size, self.length = b.getSize(), b.getLocalSize()
        self.first = b.getOwnershipRange()[0]
        self.dtype = np.dtype(PETSc.ScalarType)
        self.products = 0
        self.compiled = reducer.everywhere(native.compiled)
        self.maps: Maps | None = None
        self._reducer = reducer
        self._compacted: PETSc.Mat | None = None
        self._compact_at = math.inf
        self._chains = Chains(b, x, len(Maps._fields))
        self._watch = ChangeWatch(reducer)
        self._packings: dict[bool, Packing] = {}
        """By whether they are transposed, since adjoint methods take turns with the two."""

    @staticmethod
    def signature_of(b: PETSc.Vec, x: PETSc.Vec) -> tuple:
        """The same on all ranks. A system serves only vectors with its own signature."""
        return b.getType(), x.getType(), lends(b), lends(x), b.getOwnershipRanges().tobytes()

    def bind(self, sides: Sides, errors: dict) -> Change:
        """Take the operators for one solve. `errors` is the user's NumPy error state."""
        self._sides, self._errors, self._transposed = sides, errors, sides.transposed
        ours = sides.ours
        self.strong = bool(ours and ours.strong)
        self.linear = ours.linear if ours else None
        self.pc_inverts = bool(ours and ours.is_inverse and sides.A == sides.P)
        self._uncounted = ours.reductions if ours else 0
        change = self._follow_changes()
        self._compact_at = self.products + compact.AFTER if self.maps else math.inf
        if self._foreign:
            sides.run_under(errors)
        return change

    def release(self) -> None:
        """End a solve, so that nothing here keeps the user's objects alive."""
        if self._compacted:
            self._map_to(self._sides.A)
            self._compacted.destroy()
            self._compacted = None
        if sides := vars(self).pop("_sides", None):
            self._reducer.count += sides.ours.reductions - self._uncounted if sides.ours else 0
            sides.destroy()

    def phase(self, name: str) -> AbstractContextManager:
        """BLAS is held to one thread only where none of the user's code runs."""
        return _on_one_thread(events()[name]) if name in _BLAS_PHASES else events()[name]

    def destroy(self) -> None:
        self.drop_packing()
        self._chains.destroy()

    def residual(self, x: NDArray | None, r: NDArray) -> None:
        b = self._sides.b

        def difference(x: PETSc.Vec, r: PETSc.Vec) -> None:
            self._product(x, r)
            r.aypx(-1, b)

        if x is None:
            read(b, r)
            self.apply_left(r)
        else:
            self._chains.run(x, r, difference, self._sides.left)

    def apply_left(self, r: NDArray) -> NDArray:
        """Apply the left preconditioner or the weights, in place."""
        if left := self._sides.left:
            self._chains.run(r.copy(), r, left)
        return r

    def apply(self, z: NDArray, w: NDArray) -> None:
        self._chains.run(z, w, self._product, self._sides.left)

    def precondition(self, y: NDArray, z: NDArray) -> None:
        sides = self._sides
        if sides.right:
            self._chains.run(y, z, sides.right)
        elif sides.null_space:  # an ill-conditioned basis magnifies what rounding left of it
            self._chains.run(y, z, sides.project)
        else:
            z[:] = y

    def apply_preconditioned(self, y: NDArray, w: NDArray) -> None:
        if not self._sides.right:
            self.apply(y, w)
            return
        self._chains.run(y, w, self._sides.right, self._product)
        self.apply_left(w)

    def times(self, v: NDArray) -> NDArray:
        """Return the product with A alone."""
        self._chains.run(v, out := np.empty_like(v), self._product)
        return out

    def apply_pc(self, v: NDArray) -> NDArray:
        """Return the result of the PC alone, without weights and on whichever side it is."""
        out = np.empty(len(v), self.dtype)
        self._chains.run(v.astype(self.dtype, copy=False), out, self._sides.apply_pc)
        return out

    def call(self, function: Callable[..., int], *arguments: object) -> None:
        if self.products >= self._compact_at:
            self._compact()
        if error := (under(self._errors, function) if self._foreign else function)(*arguments):
            raise PETSc.Error(error)

    def let_vary(self, allowed: bool) -> None:
        if ours := self._sides.ours:
            ours.set_usage(Usage(flexible=allowed and self._sides.side == Side.RIGHT))

    def packing_cost(self, horizon: float) -> float | None:
        return self._packing.cost(horizon) if self._packing else None

    def packed(self, horizon: float) -> PackedOperator | None:
        assert self._packing
        if not self._packing.operator:
            sides = self._sides
            with self.phase("Pack"):
                on_left = sides.side == Side.LEFT
                self._packing.update(sides.A, *sides.copied, self.apply_pc, on_left, horizon)
        return self._packing.operator

    def drop_packing(self) -> None:
        for packing in self._packings.values():
            packing.free()

    @property
    def _packing(self) -> Packing | None:
        return self._packings.get(self._transposed)

    def _follow_changes(self) -> Change:
        sides = self._sides
        structure, values, direction = self._watch.since_last(sides)
        if structure:
            self.drop_packing()
            self._packings.clear()
        if structure or direction:
            self._survey()
            self._prepare_fast_paths()
        packing = self._packing
        if packing and packing.operator and sides.lagged and not values:
            values = not packing.matches(*sides.copied, self.apply_pc)
        for packing in self._packings.values() if values else ():
            packing.operator = None
        if structure or direction:
            return Change.ALL
        # PETSc doesn't tell when a matrix-free operator changes.
        return Change.VALUES if values or sides.A.getType() not in ASSEMBLED else Change.NONE

    def _survey(self) -> None:
        """Find what a product costs."""
        sides = self._sides
        A, (pc, _) = sides.A, sides.copied
        assembled, inner = A.getType() in ASSEMBLED, pcs.inner_pc(pc)
        in_A = nonzeros(A) if assembled else _STENCIL * self.length
        in_pc = sides.ours.cost if sides.ours else inner and pcs.entries(inner)
        kind = copy_for(pc, inner)
        local = in_A, in_pc or 0, in_pc is None, kind is None
        in_A, in_pc, unknown, unlike = self._reducer.totals(*local)
        unknown = unknown or A.getType() in _EXPENSIVE_MATS
        self.expensive = bool(unknown or self.strong)
        self.matrix_free = A.getType() in _MATRIX_FREE
        self.entries = ((_EXPENSIVE if unknown else 1) * in_A + in_pc) / self._reducer.comm.size
        self.preconditioned = pc.getType() != "none"
        self.on_left = bool(sides.left and not sides.right)
        self._foreign = bool(unknown) or not assembled  # it may run the user's Python
        self._copy_kind = kind if assembled and not unlike else None

    def _prepare_fast_paths(self) -> None:
        """These are a packed copy, and the maps for the C code."""
        sides = self._sides
        self.maps = None
        if not (self.compiled and sides.is_plain):
            return
        # A copy in single precision gains nothing on a PETSc that is in single precision itself.
        in_double = np.dtype(PETSc.RealType) == np.float64
        if self._copy_kind and in_double and not self._packing:
            packing = Packing(self._copy_kind, self._reducer, self.entries, self._transposed)
            self._packings[self._transposed] = packing
        if self._chains.lend:
            self._map_to(sides.A)

    def _map_to(self, A: PETSc.Mat) -> None:
        """The maps keep their addresses."""
        sides, suffix = self._sides, "Transpose" * self._transposed
        M, product = in_c("PCApply" + suffix, sides.pc), in_c("MatMult" + suffix, A)
        R, L = [M] * bool(sides.right), [M] * bool(sides.left)
        links = R, [product, *L], [*R, product, *L]
        self.maps = Maps(*(self._chains.for_c(*numbered) for numbered in enumerate(links)))

    def _compact(self) -> None:
        """The copy serves the steps of this solve. Residuals still come from A itself."""
        self._compact_at = math.inf
        self._compacted = None if self._packing else compact.compacted(self._sides.A)
        if self._compacted:
            self._map_to(self._compacted)

    def _product(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.products += 1
        self._sides.multiply(x, y)
