"""The outer search space, A Z = V H, and what is kept of it at a restart."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from ... import native
from ...machine.alike import largest
from ...machine.reductions import Reducer
from ...native.dense import combine, divide, recombine
from ...native.storage import block
from ..system import System
from . import deflation
from .arnoldi import ROUNDING, Arnoldi, Outcome


class SearchSpace(Arnoldi):
    def __init__(self, system: System, reducer: Reducer, most: int) -> None:
        super().__init__(system, reducer, most)
        self.Z = block(most, system.length, system.dtype)
        self._system, self._Z = system, native.address(self.Z)

    @property
    def z(self) -> NDArray:
        """Where the next search direction goes."""
        return self.Z[self.m]

    def fgmres_steps(self, count: int, floor: float) -> Outcome:
        """Take up to `count` steps with z = R v, until V stops growing or `floor` is reached."""
        system, end = self._system, min(self.m + count, self.most)
        if self._in_c and (maps := system.maps):
            steps = native.routine("fgmres_steps", self._wide)
            limits = end, floor, ROUNDING * self._eps
            system.call(self._call, steps, self._Z, maps.precondition, maps.apply, *limits)
            system.products += self._state.steps
            return self._outcome()
        while True:
            system.precondition(self.v, self.z)
            system.apply(self.z, self.w)
            outcome = self.step()
            done = self.m == end or self.hessenberg.residual <= floor or self._reducer.stop
            if done or outcome is not Outcome.GREW:
                return outcome

    def nonlinearity(self, scratch: NDArray) -> float:
        """Return the relative error of L A R on the sum of the last two FGMRES iterations' v."""
        first, H = self.m - 2, self.hessenberg.matrix
        both = H[:, first] + H[:, first + 1]
        np.add(self.V[first], self.V[first + 1], out=scratch)
        self._system.apply_preconditioned(scratch, self.w)
        combine(np.append(-both, 1), self.V[: self.m + 2], self.w)
        return self._reducer.norm(self.w) / math.hypot(*map(abs, both.tolist()))

    def extend(self, y: NDArray, x: NDArray, out: NDArray) -> None:
        """out = x + Z y"""
        combine(y, self.Z[: len(y)], out)
        out += x

    def deflate(self, count: int) -> None:
        """Keep at most `count` directions, with A Z = V H and H a triangle."""
        if not (self.m and count):
            self.hessenberg.truncate(0)
            return
        H, P = self.hessenberg.matrix, self._slowest(count)
        Q, R = self._reducer.agreed(lambda: np.linalg.qr(H @ P))
        if len(R):
            if count < self.m:  # or else P is the identity
                recombine(P.T, self.Z[: self.m])
            recombine(Q.T, self.V[: self.m + 1])
        self.hessenberg.keep(R)

    def deflation_vectors(self, count: int, out: NDArray) -> tuple[int, Iterator[NDArray]]:
        """The directions that `deflate` would keep, one at a time in `out`."""
        P = self._slowest(count) if self.m and count else np.empty((0, 0))

        def vectors() -> Iterator[NDArray]:
            for p in P.T:
                combine(p, self.Z[: self.m], out)
                yield out

        return P.shape[1], vectors()

    def adopt(self, directions: Iterable[NDArray], count: int) -> None:
        """Rebuild V and H around directions from another operator or another run."""
        R = np.zeros((count, count), self._wide)
        m = 0
        for z in directions:
            if m == count:
                continue  # a reader of a file expects to be run to its end
            self.Z[m] = z
            self._system.apply(self.Z[m], self.V[m])
            column = self.orthogonalize(m)
            if column[m].real > math.sqrt(self._eps) * largest(column):
                R[: m + 1, m] = column
                m += 1
        self.hessenberg.keep(R[:m, :m])

    def ritz_values(self) -> NDArray:
        if not self.m:
            return np.empty(0, complex)
        G, gram = self._against_z(self.V[: self.m + 1]), self._against_z(self.Z[: self.m])
        return self._reducer.agreed(lambda: deflation.ritz_values(self.hessenberg.matrix, G, gram))

    def _out_of_range(self) -> Outcome:
        """Any multiple of z serves as well."""
        size = self._reducer.norm(self.w)
        if not 0 < size < math.inf:
            self._state.size = size
            return super()._out_of_range()
        for vector in (self.z, self.w):
            divide(vector, size, vector)
        return self.step()

    def _slowest(self, count: int) -> NDArray:
        if count >= self.m:
            return np.eye(self.m)
        H, G = self.hessenberg.matrix, self._against_z(self.V[: self.m + 1])
        return self._reducer.agreed(lambda: deflation.harmonic_ritz_space(H, G, count))

    def _against_z(self, W: NDArray) -> NDArray:
        """W^H Z, in strips, so that conjugation copies little."""
        total, width = np.zeros((len(W), self.m), self._wide), max(2**17 // len(W), 64)
        for at in range(0, W.shape[1], width):
            strip = W[:, at : at + width]
            strip = strip.conj() if np.iscomplexobj(strip) else strip
            total += strip @ self.Z[: self.m, at : at + width].T
        return self._reducer.sum(total)
