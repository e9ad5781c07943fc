"""The paper's closing proposal: a few steps of FGMRES as the inner solver of another FGMRES."""

from numpy.typing import NDArray

from ...machine.reductions import Reducer
from ...native.dense import combine
from ..system import Change, System
from .arnoldi import Outcome
from .inner import InnerSolve, InnerSolver
from .outer import FGMRES
from .space import SearchSpace


class NestedFGMRES:
    """Up to `most` steps around `inner`. The loop above checks A z, so this one need not."""

    def __init__(self, system: System, reducer: Reducer, most: int, inner: InnerSolver) -> None:
        self._reducer, self._inner = reducer, inner
        self._space = SearchSpace(system, reducer, most)
        self._method = FGMRES(system, self._space, inner)

    def begin(self, change: Change) -> None:
        self._most = self._space.most
        self._inner.begin(change)

    def solve(self, v: NDArray, z: NDArray, target: float) -> InnerSolve:
        space, hessenberg = self._space, self._space.hessenberg
        space.deflate(0)
        self._method.open(v, 1.0)
        k, stopped_by = 0, None
        while not stopped_by:
            advance = self._method.step(target)
            k += advance.inner.k
            if hessenberg.residual <= target:
                stopped_by = "C3"
            elif space.m == self._most or advance.outcome is not Outcome.GREW:
                stopped_by = "C1"
            elif self._reducer.stop:
                stopped_by = "interrupt"
        combine(hessenberg.solve(), space.Z[: space.m], z)  # z = Z y
        last = advance.inner
        return InnerSolve(k, stopped_by, hessenberg.residual, basis=last.basis, packed=last.packed)

    def review(self, inner_residual: float) -> None:
        """Its own steps have reviewed `inner` already."""

    def shorten(self) -> None:
        """Unchecked steps can drive z to 1 / eps on a singular system, so take only one."""
        self._most = 1
        self._inner.shorten()
