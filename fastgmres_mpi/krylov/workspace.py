"""The loops and vectors for one size of system, and what they carry from one solve to the next."""

from collections.abc import Iterable, Iterator

from numpy.typing import NDArray

from ..machine.reductions import Reducer
from .iterates import Iterates
from .method.bicgstab import VECTORS, BiCGSTAB
from .method.inner import GMRES, InnerSolver, SketchedGMRES
from .method.nested import NestedFGMRES
from .method.outer import METHODS, Advance
from .method.space import SearchSpace
from .method.strategy import Strategy
from .observer import Observer
from .policy import budget
from .policy.adaptive import Adaptive
from .policy.fgmres_phase import LONGEST_CYCLE, LONGEST_RUN, Experience, FGMRESPhase
from .progress import Progress
from .records import Ending
from .settings import Settings
from .system import Change, System

# Directions carried to the next right-hand side or into a checkpoint.
_CARRIED = 40
# For a new operator each costs a product, so one is kept for every so many of the last solve.
_PRODUCTS_FOR_ONE_CARRIED = 10


class Workspace:
    def __init__(self, system: System, reducer: Reducer, settings: Settings) -> None:
        self.system, self.reducer, self._settings = system, reducer, settings
        self.budget = budget.divide(settings, system.size)
        self.iterates = Iterates(system, reducer)
        self.recycles = False
        """Whether the next solve recycles, though the settings don't ask for it."""
        self._allocate()

    def _allocate(self) -> None:
        system, reducer, settings = self.system, self.reducer, self._settings
        self.space = SearchSpace(system, reducer, self.budget.cycle)
        self.strategy: Strategy | None = None
        if settings.inner == "gmres":
            self.inner: InnerSolver = GMRES(system, reducer, self.budget.inner_vectors - 1)
        else:
            kind = Strategy if settings.basis == "arnoldi" else Adaptive
            self.strategy = kind(system, reducer, settings, self.budget.inner_vectors)
            self.inner = SketchedGMRES(self.strategy, reducer)
        for _ in range(settings.nest - 1):
            self.inner = NestedFGMRES(system, reducer, self.budget.nested, self.inner)
        self.iterates.method = METHODS[settings.outer](system, self.space, self.inner)
        self.phase: FGMRESPhase | None = None
        self._bicgstab: BiCGSTAB | None = None
        self._experience: Experience | None = None
        self._products, self._converged = 0, False

    def release(self) -> None:
        """Give back the memory of all but the iterates. New vectors have touched no page."""
        del self.space, self.inner, self.strategy, self.iterates.method, self.phase, self._bicgstab
        self._allocate()

    def carry_over(self, change: Change, directions: Iterable[NDArray] | None) -> None:
        """Begin the search space with recycled directions, or with those of a checkpoint."""
        space, most = self.space, min(self.budget.keep, _CARRIED)
        if self._settings.recycle or self.recycles:
            affordable = self._products // _PRODUCTS_FOR_ONE_CARRIED if change else most
            with self.system.phase("Deflate"):
                space.deflate(min(most, affordable))
        else:
            space.deflate(0)
        if directions is not None:
            space.adopt(directions, most)
        elif change and space.m:
            space.adopt(space.Z[: space.m], space.m)

    def deflation_vectors(self) -> tuple[int, Iterator[NDArray]]:
        count = min(self.budget.keep, _CARRIED)
        with self.system.phase("Deflate"):
            return self.space.deflation_vectors(count, self.iterates.scratch())

    def begin(self, change: Change, observer: Observer) -> None:
        """Prepare for a solve. What a failed solve has learnt is no guide to new values."""
        if not self._experience or (change and not self._converged):
            change = Change.ALL
        if not self._experience or change is Change.ALL:
            self._experience = Experience()
        elif change:
            self._experience.missed = 0.0
        self.inner.begin(change)
        self.phase = self._bicgstab = None
        system, settings, strategy = self.system, self._settings, self.strategy
        shaped = settings.kmax < LONGEST_RUN or settings.batch or settings.nest > 1
        free = settings.basis == "auto" and settings.outer != "restarted"
        if isinstance(strategy, Adaptive) and free and (system.strong or not shaped):
            self.phase = FGMRESPhase(
                system, self.reducer, self.iterates, strategy, self._experience, observer
            )
            self.phase.saves_products = self._saves_products
        system.let_vary(bool(self.phase))

    @property
    def _saves_products(self) -> bool:
        """Inner solves take more products than FGMRES iterations, if those have a whole cycle."""
        cost = self._settings.products
        are_expensive = self.system.matrix_free if cost == "auto" else cost == "expensive"
        return are_expensive and self.space.most >= min(LONGEST_CYCLE, self.system.size)

    def step(self, tol: float) -> Advance:
        method = self.iterates.method
        if self.phase and self.phase.goes_on(tol):
            return method.step_by(self.phase.run, tol)
        if self._bicgstab and self._bicgstab.is_due:
            return method.step_by(self._bicgstab.run, tol)
        return method.step(tol)

    def use_bicgstab(self) -> None:
        if isinstance(self.strategy, Adaptive) and self.budget.inner_vectors >= VECTORS:
            self._bicgstab = BiCGSTAB(self.system, self.reducer, self.space, self.strategy.lend)

    def end(self, ending: Ending, progress: Progress, tol: float) -> None:
        norm = self.iterates.best_norm
        self._products, self._converged = progress.spent, ending is Ending.JUDGED
        if self.phase and 0 < max(norm, tol) < progress.first:
            self.phase.end(progress, max(norm, tol))
