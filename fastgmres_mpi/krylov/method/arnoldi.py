"""An orthonormal basis V, built by block Gram-Schmidt run twice, at one reduction a vector.

Each vector's second pass is delayed into the next vector's reduction (Swirydowicz et al. 2021).
The inner solver gets the vector after one pass, which a flexible method doesn't mind.
"""

import ctypes
import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from ... import native
from ...machine.alike import power
from ...machine.reductions import Reducer
from ...native import address, pointer_to, structs
from ...native.dense import combine, divide, dots
from ...native.mpi import sum_over
from ...native.storage import block, stride_of
from ..system import System
from .hessenberg import Hessenberg

# In units of eps: a column that is nearer to the others' span than this adds nothing to it.
ROUNDING = 16


class Outcome(Enum):
    GREW = auto()
    EXHAUSTED = auto()
    """The column was taken, but left no new direction for V."""
    DEPENDENT = auto()
    """The column was refused: it lies in the span of the earlier ones."""
    NOT_FINITE = auto()


def _dot(a: NDArray, b: NDArray) -> complex:
    """In Python, since NumPy rounds complex products differently on different processors."""
    return sum(x.conjugate() * y for x, y in zip(a.tolist(), b.tolist(), strict=True))


class Arnoldi:
    """W_m = V_(m+1) H, for the columns w of the Arnoldi steps so far."""

    def __init__(self, system: System, reducer: Reducer, most: int) -> None:
        self.most = most
        self.V = block(most + 1, system.length, system.dtype)
        self._wide = np.result_type(system.dtype, np.float64)
        self.hessenberg = Hessenberg(most, self._wide, system.compiled)
        self._reducer, self._size = reducer, system.size
        limits = np.finfo(system.dtype)
        self._eps = float(limits.eps)
        self._state = state = structs.Arnoldi(
            eps=self._eps,
            cancels=power(self._eps, 0.375),  # less of w's square is too little for Pythagoras
            least_size=power(float(limits.tiny), 0.35),  # its square keeps every digit
            inner_residual=math.inf,
        )
        self._in_c = system.compiled and system.dtype == self._wide
        if self._in_c:
            self._work = np.empty(4 * most + 8, self._wide)
            state.hessenberg, state.work = self.hessenberg.pointer, address(self._work)
            state.V, state.length, state.stride = address(self.V), system.length, stride_of(self.V)
            state.dots = pointer_to(native.kernel("dots", self._wide))
            state.combine = pointer_to(native.kernel("combine", self._wide))
            state.sum = sum_over(reducer.comm)

    @property
    def m(self) -> int:
        return self.hessenberg.m

    @property
    def opened_at(self) -> int:
        """Columns that were kept from before this cycle."""
        return self._state.opened_at

    @property
    def inner_residual(self) -> float:
        """||v - w|| of the last column."""
        return self._state.inner_residual

    @property
    def size(self) -> float:
        """||w|| of the last column."""
        return self._state.size

    @property
    def v(self) -> NDArray:
        return self.V[self.m]

    @property
    def w(self) -> NDArray:
        """Where the next column goes."""
        return self.V[self.m + 1]

    def open(self, r: NDArray, norm: float) -> bool:
        """Begin a cycle from r, after the columns that were kept. False if they span it."""
        self._state.opened_at = m = self.m
        divide(r, norm, self.V[m])
        self.hessenberg.start(norm * self.orthogonalize(m) if m else np.array([norm]))
        return self.hessenberg.residual > 0

    def orthogonalize(self, j: int, passes: int = 2) -> NDArray:
        """Make V[j] a unit vector orthogonal to those before it; return its old coordinates.

        The last coordinate is zero if only rounding errors were left of it.
        """
        total = np.zeros(j + 1, self._wide)
        total[j] = 1
        for _ in range(passes):
            sums = self._sum(j, 1)[0]
            h, square = sums[:j], sums[j].real
            rest = math.sqrt(max(square - _dot(h, h).real, self._eps * square))
            total[:j] += total[j] * h
            total[j] *= rest
            if not 0 < rest < math.inf:
                break
            combine(np.append(-h, 1) / rest, self.V[: j + 1], self.V[j])
        if not rest * rest > math.sqrt(self._eps) * square:
            total[j] = 0
        return total

    def step(self) -> Outcome:
        """Orthogonalise w and append its column to H."""
        if self._in_c:
            native.check(self._call(native.routine("project", self._wide)))
        else:
            self._project()
        return self._outcome()

    def _outcome(self) -> Outcome:
        state = self._state
        if not state.least_size < state.size < 1 / state.least_size:
            return self._out_of_range()
        if state.pivot <= ROUNDING * self._eps * state.size:
            self.hessenberg.truncate(self.m - 1)
            return Outcome.DEPENDENT
        if state.eta <= 2 * self._eps * state.size or self.m >= self._size:
            return Outcome.EXHAUSTED
        return Outcome.GREW

    def _out_of_range(self) -> Outcome:
        """For a w whose square can't be taken."""
        vanishes = self._state.size < 1
        self._state.inner_residual = 1.0 if vanishes else math.inf
        return Outcome.DEPENDENT if vanishes else Outcome.NOT_FINITE

    def _call(self, function: Callable[..., int], *arguments: object) -> int:
        """The C code's sums count as the reducer's, and carry the same requests."""
        state = self._state
        state.sums, (state.stop, state.save) = 0, self._reducer.requests()
        error = function(ctypes.addressof(state), *arguments)
        self._reducer.note(state.sums, state.stop, state.save)
        return error

    def _project(self) -> None:
        """Both passes. c/arnoldi.h has its twin."""
        m, hessenberg, state = self.m, self.hessenberg, self._state
        with_v, with_w = self._sum(m + 1, 2)
        square = with_w[m + 1].real
        state.size = size = math.sqrt(square)
        if not state.least_size < size < 1 / state.least_size:
            return
        state.inner_residual = math.sqrt(max(with_v[m].real - 2 * with_w[m].real + square, 0))

        # The second pass for v: v = V c + alpha v', which amends the column that made v.
        c = with_v[:m]
        alpha = math.sqrt(max(with_v[m].real - _dot(c, c).real, self._eps))
        if m > self.opened_at:
            column = hessenberg.column(m - 1)
            column[:m] += column[m].real * c
            column[m] *= alpha
            hessenberg.rotate(m - 1)
        new_v = np.append(-c, (1, 0)) / alpha

        # The first pass for w, with the norm of what is left by Pythagoras.
        h = np.append(with_w[:m], (with_w[m] - _dot(c, with_w[:m])) / alpha)
        left = square - _dot(h, h).real
        cancelled = left < state.cancels * square
        eta = size if cancelled else math.sqrt(left)
        new_w = (np.append(-h[:m], (0, 1)) - h[m] * new_v) / eta
        combine(np.array([new_v, new_w]), self.V[: m + 2], self.V[m : m + 2])
        if cancelled:  # Pythagoras has lost its digits, so this second pass can't wait
            again = size * self.orthogonalize(m + 1, passes=1)
            h, eta = h + again[:-1], again[-1].real
            # A z is then a multiple of v, near enough, and the formula above has cancelled too.
            own = h - np.append(c, alpha)
            state.inner_residual = math.sqrt(_dot(own, own).real + eta * eta)
        hessenberg.column(m)[:] = np.append(h, eta)
        state.eta, state.pivot = eta, hessenberg.rotate(m)

    def _sum(self, last: int, count: int) -> NDArray:
        return self._reducer.sum(dots(self.V[: last + 1], count).astype(self._wide, copy=False))
