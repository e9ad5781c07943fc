"""Krylov bases B_k for the inner solve. Each `extend` costs one reduction."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from ... import native
from ...machine.alike import largest, power, times
from ...machine.reductions import Reducer
from ...native import RUN, address
from ...native.dense import combine, dots
from ...native.sketch import NoSketch, Sketch
from ...native.storage import block, stride_of, zeros
from ...sparse.packed import PackedOperator
from ..settings import MOST_STEPS
from ..system import System
from .recurrences import POWERS, Recurrence, powers

_POWERS = powers(MOST_STEPS)


class Basis(ABC):
    packed = False
    name: str

    def __init__(
        self, system: System, reducer: Reducer, most: int, length: int, dtype: np.dtype
    ) -> None:
        self.most = most
        self.B = block(most + 1, length, dtype)
        self.eps = float(np.finfo(dtype).eps)
        self.k = 0
        self._system, self._reducer = system, reducer
        self._wide = np.result_type(dtype, np.float64)
        self._first = system.first
        self.Sv = np.empty(0)
        """The sketch of the first vector, known after the first `extend`."""

    @property
    def option(self) -> str:
        """Its name for users. As in the paper, powers are Arnoldi truncated to t = 0."""
        return "arnoldi" if self.name == POWERS else self.name

    def start(self, v: NDArray, size: int, key: int, run: int = RUN) -> None:
        """Begin from v, with a new sketch of `size` rows."""
        self.k = 0
        self._load(v)
        if size >= self._system.size:
            self._sketch: Sketch = NoSketch(self._system.size, self._first)
        else:
            self._sketch = Sketch(size, key, self._first, run, self.B.dtype)

    @abstractmethod
    def extend(self, count: int) -> NDArray:
        """Take up to `count` steps. Returns the new columns of S A B, as rows."""

    def correction(self, y: NDArray, z: NDArray) -> None:
        """z = M^-1 B y. The basis is spent afterwards."""
        combine(y, self.B[: len(y)], self.B[0])
        self._system.precondition(self.B[0], z)

    def forget(self) -> None:  # noqa: B027
        """The operator has changed."""

    def _load(self, v: NDArray) -> None:
        self.B[0] = v


class TruncatedArnoldi(Basis):
    """Each vector is orthogonalised against the t before it."""

    name = "arnoldi"

    def __init__(self, system: System, reducer: Reducer, most: int, t: int) -> None:
        super().__init__(system, reducer, most, system.length, system.dtype)
        self._t = t
        self._squares = np.ones(most + 1)

    def extend(self, count: int) -> NDArray:
        k, s = self.k, self._sketch.size
        recent = slice(max(k + 1 - self._t, 0), k + 1)
        window, b, w = self.B[recent.start : k + 2], self.B[k], self.B[k + 1]
        self._system.apply_preconditioned(b, w)

        local = np.zeros(s + 2 * len(window) + (0 if k else s), self._wide)
        self._sketch.apply(w, local[:s])
        local[s : s + 2 * len(window)] = dots(window, 2).reshape(-1)
        if not k:
            self._sketch.apply(b, local[-s:])
        sums = self._reducer.sum(local)
        if not k:
            self.Sv = sums[-s:]

        # The norm of w is found by Pythagoras. It only scales; the next step gets it exactly.
        with_b, with_w = sums[s : s + 2 * len(window)].reshape(2, -1)
        self._squares[k] = with_b[-2].real
        h, square = with_w[:-1] / self._squares[recent], with_w[-1].real
        left = square - times(h.conj(), with_w[:-1]).sum().real
        combine(np.append(-h, 1) / np.sqrt(max(left, self.eps * square)), window, w)
        self.k += 1
        return sums[None, :s]


class PolynomialBasis(Basis):
    """b_k is p_k(A) v for a given recurrence, so no step waits for a reduction."""

    name = POWERS
    equilibrated = False

    def __init__(self, system: System, reducer: Reducer, most: int) -> None:
        super().__init__(system, reducer, most, *self._shape(system))
        self._store = np.empty(0)
        self.recurrence = _POWERS
        self._growth = 0.0
        """Of the vectors' norms in a step. Zero until it has been seen."""

    def use(self, recurrence: Recurrence) -> None:
        self.recurrence, self.name = recurrence, recurrence.name
        self._growth = 0.0 if recurrence.name == POWERS else 1.0

    def forget(self) -> None:
        self.use(_POWERS)

    def start(self, v: NDArray, size: int, key: int, run: int = RUN) -> None:
        super().start(v, size, key, run)
        shape = 2, self.most + 2, self._sketch.size
        if len(self._store) < math.prod(shape):
            self._store = zeros(math.prod(shape), self._wide, False)
        # Row j + 1 of SB is S b_j, under a row of zeros for b_(-1).
        self._SB, self._SAB = self._store[: math.prod(shape)].reshape(shape)
        self._SB[0] = 0
        self._norm = self._divisor = 1.0

    def extend(self, count: int) -> NDArray:
        count = count if self._growth else 1
        k, end = self.k, self.k + count
        c = self._coefficients(count)
        local = np.zeros((count + 1, self._sketch.size), self._wide)
        self._steps(c, local)
        known = 1 if k else 0
        self._SB[k + 1 + known : end + 2] = self._reducer.sum(local[known:], self.B.dtype)
        self.k, self.Sv = end, self._SB[1]

        SB, SAB = self._SB, self._SAB[k:end]
        np.multiply(SB[k + 2 : end + 2], 1 / c[:, :1].real, out=SAB)
        if self.name != POWERS:
            SAB -= times(SB[k + 1 : end + 1], c[:, 1:2] / c[:, :1].real)
            SAB -= times(SB[k:end], c[:, 2:3] / c[:, :1].real)
        self._watch_scale(count)
        return SAB

    def sketches(self, k: int) -> tuple[NDArray, NDArray]:
        """S B_k and S A B_k, as rows."""
        return self._SB[1 : k + 1], self._SAB[:k]

    def _coefficients(self, count: int) -> NDArray:
        """The recurrence, with divisors that hold the vectors' norms near one."""
        recurrence, steps = self.recurrence, slice(self.k, self.k + count)
        divisors = np.full(count + 1, self._growth or 1.0)
        divisors[0] = self._divisor
        divisors[1] *= self._norm
        self._divisor = divisors[-1]
        c = np.empty((count, 3), self._wide)
        c[:, 0] = 1 / recurrence.radius
        c[:, 1] = -recurrence.shifts[steps]
        c[:, 2] = -recurrence.couplings[steps] / divisors[:-1]
        c /= divisors[1:, None]
        return c

    def _watch_scale(self, count: int) -> None:
        norm = largest(self._SB[self.k + 1]) / (largest(self.Sv) or math.inf)
        if 0 < norm < math.inf:
            self._norm = norm
            self._growth = (self._growth or 1.0) * power(norm, 1 / count)
        else:
            self._norm, self._growth = 1.0, 0.0

    def _shape(self, system: System) -> tuple[int, np.dtype]:
        return system.length, system.dtype

    def _steps(self, c: NDArray, sums: NDArray) -> None:
        """sums[i] += this rank's share of S b_(k+i); the first is needed only at k = 0."""
        B = self.B
        if not self.k:
            self._sketch.apply(B[0], sums[0])
        system, sketch, c = self._system, self._sketch, c.astype(B.dtype)
        if system.maps and sketch.pointer:
            vectors = B.shape[1], address(B), stride_of(B), self.k, len(c), address(c)
            steps, operator = (
                native.kernel("mapped_steps", B.dtype),
                system.maps.apply_preconditioned,
            )
            system.call(steps, operator, *vectors, sketch.pointer, address(sums[1]))
            system.products += len(c)
            return
        for i, j in enumerate(range(self.k, self.k + len(c))):
            system.apply_preconditioned(B[j], B[j + 1])
            sketch.recur(B[j + 1], B[j], B[max(j - 1, 0)], c[i], sums[i + 1])


class PackedBasis(PolynomialBasis):
    """The same in single precision, on the packed copy of the operator."""

    packed = True

    def __init__(
        self, system: System, reducer: Reducer, most: int, operator: PackedOperator
    ) -> None:
        self.operator = operator
        super().__init__(system, reducer, most)
        self._first, self.equilibrated = operator.layout.first, operator.equilibrated

    def serves(self, operator: PackedOperator) -> bool:
        return (
            operator.layout is self.operator.layout and operator.equilibrated == self.equilibrated
        )

    def correction(self, y: NDArray, z: NDArray) -> None:
        size = largest(y) or 1.0
        combine(y / size, self.B[: len(y)], self.B[0])
        self.operator.correction(self.B[0], size, z)

    def _shape(self, system: System) -> tuple[int, np.dtype]:
        return self.operator.layout.length, self.operator.dtype

    def _load(self, v: NDArray) -> None:
        self.operator.narrow(v, self.B[0])

    def _steps(self, c: NDArray, sums: NDArray) -> None:
        self.operator.steps(self.B, self.k, c, self._sketch, sums)
        self._system.products += len(c)
