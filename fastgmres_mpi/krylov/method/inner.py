"""The inner solvers: z is an approximate solution of A z = v, for a unit vector v."""

from typing import NamedTuple, Protocol

from numpy.typing import NDArray

from ...machine.reductions import Reducer
from ...native.dense import combine
from ..system import Change, System
from .arnoldi import Arnoldi, Outcome
from .strategy import Strategy


class InnerSolve(NamedTuple):
    k: int
    stopped_by: str
    residual: float | None
    """None if it took no measure."""
    condition: float | None = None
    basis: str = "arnoldi"
    packed: bool = False
    sketched: bool = False


class InnerSolver(Protocol):
    def begin(self, change: Change) -> None:
        """Called before each outer solve."""

    def solve(self, v: NDArray, z: NDArray, target: float) -> InnerSolve:
        """Stops at the latest when ||v - A z|| seems to be at most `target` (C3)."""

    def review(self, inner_residual: float) -> None:
        """Learn from the true ||v - A z|| of the last solve."""

    def shorten(self) -> None:
        """Give up speed for accuracy, because the outer loop is getting nowhere."""


class SketchedGMRES:
    """The paper's section 3. The strategy picks the basis, the limits and the batches."""

    def __init__(self, strategy: Strategy, reducer: Reducer) -> None:
        self._strategy, self._reducer = strategy, reducer
        self.begin, self.review, self.shorten = strategy.begin, strategy.review, strategy.shorten

    def solve(self, v: NDArray, z: NDArray, target: float) -> InnerSolve:
        strategy, qr = self._strategy, self._strategy.qr
        basis = strategy.start(v, target)
        stopped_by = None
        while not stopped_by:
            first = basis.k == 0
            SAB = basis.extend(strategy.batch())
            if first:
                qr.start(basis.Sv)
            goal = strategy.goal()
            qr.extend(SAB, strategy.cond_limit, goal)
            if qr.residuals[qr.k] <= goal:
                stopped_by = "C3"
            elif qr.k < basis.k or strategy.near_cond_limit():
                stopped_by = "C2"
            elif qr.k >= strategy.kmax:
                stopped_by = "C1"
            elif self._reducer.stop:
                stopped_by = "interrupt"
        name, condition = basis.option, float(qr.conditions[qr.k])
        residual = strategy.finish(stopped_by)
        basis.correction(qr.solve(), z)  # z = B_k y, with y = (S A B_k)^+ S v
        return InnerSolve(qr.k, stopped_by, residual, condition, name, basis.packed, True)


class GMRES:
    """`kmax` steps of ordinary GMRES on the exact operator."""

    def __init__(self, system: System, reducer: Reducer, kmax: int) -> None:
        self._system, self._reducer = system, reducer
        self._arnoldi = Arnoldi(system, reducer, kmax)

    def solve(self, v: NDArray, z: NDArray, target: float) -> InnerSolve:
        arnoldi, hessenberg = self._arnoldi, self._arnoldi.hessenberg
        hessenberg.truncate(0)
        arnoldi.open(v, 1.0)
        stopped_by = None
        while not stopped_by:
            self._system.apply_preconditioned(arnoldi.v, arnoldi.w)
            outcome = arnoldi.step()
            if hessenberg.residual <= target:
                stopped_by = "C3"
            elif arnoldi.m == arnoldi.most or outcome is not Outcome.GREW:
                stopped_by = "C1"
            elif self._reducer.stop:
                stopped_by = "interrupt"
        combine(hessenberg.solve(), arnoldi.V[: arnoldi.m], arnoldi.v)
        self._system.precondition(arnoldi.v, z)
        return InnerSolve(arnoldi.m, stopped_by, hessenberg.residual)

    def begin(self, change: Change) -> None:
        """It carries nothing from one solve to the next."""

    def review(self, inner_residual: float) -> None:
        """It has nothing to adapt."""

    def shorten(self) -> None:
        """It cuts no corner that it could give up."""
