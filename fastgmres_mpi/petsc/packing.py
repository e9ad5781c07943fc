"""Builds the packed operator from a Mat and a PC, if it can stand in for them."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .. import native
from ..machine.reductions import Reducer
from ..native.storage import block
from ..sparse import sliced
from ..sparse.halo import Halo
from ..sparse.packed import Factors, PackedOperator
from ..sparse.sliced import CSR, Layout, Part, Sliced
from .rows import ASSEMBLED, LocalRows, local_rows

# Products that packing must serve to repay itself, by preconditioner. Factors that have to be
# solved row by row gain less on PETSc's, and take longer.
_COSTS = {"none": 18, "jacobi": 18, "ilu": 30, "bjacobi": 30}
_SERIAL_COST = 150
# The packed streams are indexed by 32-bit integers.
_MOST_NONZEROS = 2**29
_OUTSIZE = 1.4

Apply = Callable[[NDArray, NDArray], None]


def cost(A: PETSc.Mat, P: PETSc.Mat, pc_type: str) -> float:
    factored = pc_type in ("ilu", "bjacobi")
    readable = A.getType() in ASSEMBLED and (not factored or P.getType() in ASSEMBLED)
    if not (native.compiled and readable and pc_type in _COSTS):
        return math.inf
    rows_a_rank = A.getSize()[0] / A.getComm().size
    return _COSTS[pc_type] + 1e5 / (rows_a_rank + 2000)  # the second term is Python's share


class Packing:
    """Collective. If `operator` is None, `cost` says how many products would justify a retry."""

    def __init__(
        self,
        A: PETSc.Mat,
        P: PETSc.Mat,
        pc_type: str,
        pc: Apply,
        on_left: bool,
        reducer: Reducer,
        horizon: float,
    ) -> None:
        self.cost, self._horizon = math.inf, horizon
        self.operator: PackedOperator | None = None
        self._halo: Halo | None = None
        self._reducer, self._pc, self._on_left = reducer, pc, on_left
        self._first = A.getOwnershipRange()[0]
        self._dtype = np.dtype(PETSc.ScalarType)
        nonzeros = max(
            M.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
            for M in (A, P)
            if M.getType() in ASSEMBLED
        )
        if not self._everywhere(nonzeros < _MOST_NONZEROS):
            return
        with local_rows(A) as rows:
            ranges = np.asarray(A.getOwnershipRangesColumn(), np.int64)
            self._halo = halo = Halo(reducer.comm, rows.ghosts, ranges, rows.own.single)
            if pc_type == "none":
                self.operator = self._plain(rows, halo, self._damping(A))
            elif pc_type == "jacobi":
                self.operator = self._jacobi(rows, halo)
            elif P == A:
                self.operator = self._ilu(rows, rows.own, halo)
            else:
                with local_rows(P) as other:
                    self.operator = self._ilu(rows, other.own, halo)

    def free(self) -> None:
        if self._halo:
            self._halo.free()
        self._halo = self.operator = None

    def _plain(self, rows: LocalRows, halo: Halo, d: NDArray | None) -> PackedOperator:
        layout, scale = sliced.product_layout(rows.own, self._first), self._scale(rows)
        if d is None:
            return PackedOperator(layout, *_blocks(rows, layout, scale), halo.exchange, scale)
        blocks = _blocks(rows, layout, scale, None, d, halo.ghost_values(d))
        return PackedOperator(layout, *blocks, halo.exchange, scale, weights=d, equilibrated=True)

    def _damping(self, A: PETSc.Mat) -> NDArray | None:
        """Column weights that bring outsize diagonal entries down to the upper quartile.

        Each such entry makes an outlying eigenvalue, whose rounding errors swamp any polynomial
        basis in single precision within twenty steps. None if there are no such entries.
        """
        diagonal = A.getDiagonal()
        sizes = np.abs(diagonal.getArray(readonly=True)).astype(float)
        diagonal.destroy()
        sample = np.sort(sizes[:: len(sizes) // 1000 | 1])
        own = (sample[len(sample) * 3 // 4], sizes.max()) if len(sizes) else (0.0, 0.0)
        usual, largest = np.max(self._reducer.gathered(own), axis=0)
        if not 0 < _OUTSIZE * usual < largest:
            return None
        return (usual / np.maximum(sizes, usual)).astype(np.result_type(self._dtype, np.float64))

    def _jacobi(self, rows: LocalRows, halo: Halo) -> PackedOperator:
        """Every variant of PETSc's Jacobi is a diagonal, which applying it to ones reveals."""
        layout = sliced.product_layout(rows.own, self._first)
        d = self._apply_pc(np.ones(len(rows.own))).astype(rows.own.values.dtype)
        left, right, far = (d, None, None) if self._on_left else (None, d, halo.ghost_values(d))
        blocks = _blocks(rows, layout, 1.0, left, right, far)
        weights = 1.0 if self._on_left else d
        return PackedOperator(layout, *blocks, halo.exchange, 1.0, weights=weights)

    def _ilu(self, rows: LocalRows, P: CSR, halo: Halo) -> PackedOperator | None:
        layout = sliced.factor_layout(P, self._first)
        if self._horizon < _SERIAL_COST and not self._everywhere(not layout.serial):
            self.cost = _SERIAL_COST
            return None
        found = sliced.ilu(P)
        if not self._everywhere(found is not None) or found is None:
            return None
        scale = self._scale(rows)
        lower, upper = (Sliced(found[0], part, layout) for part in (Part.BELOW, Part.ABOVE))
        factors = Factors(lower, upper, found[1] / scale, self._on_left)
        del found
        weights = 1.0 if self._on_left else scale
        blocks = _blocks(rows, layout, scale)
        operator = PackedOperator(layout, *blocks, halo.exchange, 1.0, factors, weights)
        return operator if self._everywhere(self._matches_pc(operator, scale)) else None

    def _matches_pc(self, operator: PackedOperator, scale: float) -> bool:
        """One comparison covers fill, ordering, shifts, sub-solvers and a lagged PC."""
        n = len(operator.layout.place)
        v = np.resize(np.random.default_rng(0).standard_normal(min(n, 4099)), n)
        exact = self._apply_pc(v)
        ours = v.astype(np.result_type(self._dtype, np.float64))
        narrow = block(1, operator.layout.length, operator.dtype)[0]
        operator.narrow(ours, narrow)
        operator.widen(operator.solve_factors(narrow), scale, ours)
        size = np.abs(exact).max(initial=0)
        ours -= exact
        return bool(np.abs(ours).max(initial=0) <= 1e-3 * size < math.inf)

    def _apply_pc(self, v: NDArray) -> NDArray:
        out = np.empty(len(v), self._dtype)
        self._pc(v.astype(self._dtype, copy=False), out)
        return out

    def _scale(self, rows: LocalRows) -> float:
        """A power of two that brings the entries near one, into single precision's range."""
        values = rows.own.values
        sample = np.abs(values[:: len(values) // 4099 | 1]).max(initial=0)
        return math.ldexp(1, -math.frexp(max(self._reducer.gathered(float(sample))))[1])

    def _everywhere(self, holds: bool) -> bool:
        return not self._reducer.sum(np.array([float(not holds)]))[0]


def _blocks(
    rows: LocalRows,
    layout: Layout,
    scale: float,
    left: NDArray | None = None,
    right: NDArray | None = None,
    ghost_right: NDArray | None = None,
) -> tuple[Sliced, Sliced]:
    own = Sliced(rows.own, Part.WHOLE, layout, scale, left, right)
    return own, Sliced(rows.ghost, Part.GHOSTS, layout, scale, left, ghost_right)
