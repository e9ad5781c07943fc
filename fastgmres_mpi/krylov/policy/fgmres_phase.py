"""The first phase of a solve: FGMRES iterations, z = R v, until `sketching` decides otherwise."""

from dataclasses import dataclass

from ...costs import SKETCHED_PRODUCTS, StepCosts, work_to_go
from ...machine.reductions import Reducer
from ..iterates import Iterates
from ..method.arnoldi import Outcome
from ..method.inner import InnerSolve
from ..observer import Observer, Test
from ..progress import Progress, stood_still
from ..system import System
from . import sketching
from .adaptive import Adaptive
from .sketching import NONLINEAR, PROBE, Action, Facts

# Iterations: between looks at the requests to stop and save, in one outer step, and in one cycle.
_BATCH, LONGEST_RUN, LONGEST_CYCLE = 16, 100, 200
# Once a cycle leaves this share of its residual, restarts waste more products than inner solves do.
# That is judged after so many iterations, as deflation takes a few cycles to find its vectors.
_USEFUL, _PATIENCE = 0.9, 1000
# Up to so many iterations, one more application of a left preconditioner is a noticeable share.
_SHORT = 25


@dataclass
class Experience:
    """What the solves so far have shown of an operator. `Facts` explains the last three."""

    last_solve: tuple[float, float, float] | None = None
    """Its work in FGMRES iterations, and its first and last residual norms."""
    largest: float = 0.0
    missed: float = 0.0
    nonlinearity: float | None = None


class FGMRESPhase:
    """For one solve. A run of iterations is one outer step, unless each is counted or watched."""

    def __init__(
        self,
        system: System,
        reducer: Reducer,
        iterates: Iterates,
        strategy: Adaptive,
        experience: Experience,
        observer: Observer,
    ) -> None:
        self._system, self._reducer, self._strategy = system, reducer, strategy
        self._iterates, self._space, self._known = iterates, iterates.method.space, experience
        self._test = test = observer.test
        watched = test is Test.UNKNOWN and observer.max_it >= 5 * LONGEST_RUN
        self._longest = 1 if self._counted or watched or system.strong else LONGEST_RUN
        ranks = reducer.comm.size
        self._costs = StepCosts(system.size / ranks, system.entries, system.preconditioned, ranks)
        self._taken = self._planned = 0
        self.saves_products = False
        """Whether products cost so much that no orthogonalisation outweighs them."""
        self.action = Action.ITERATE
        """The latest decision. Any other than this one ends the phase."""

    @property
    def full(self) -> bool:
        """Where inner solves are not to take over, restarts must bound the orthogonalisation."""
        is_nonlinear = (self._known.nonlinearity or 0) > NONLINEAR
        saves = self.saves_products and self.action is Action.ITERATE
        return self._space.m >= LONGEST_CYCLE and (is_nonlinear or saves)

    def goes_on(self, tol: float) -> bool:
        if self.action is Action.ITERATE and self._planned <= 0:
            self._plan(tol)
        return self.action is Action.ITERATE

    def run(self, tol: float) -> tuple[Outcome, InnerSolve]:
        """Take one outer step."""
        space, system, k, stopped_by = self._space, self._system, 0, None
        most = _BATCH if self._reducer.interruptible else self._longest
        while not stopped_by:
            before = system.products
            outcome = self._steps(min(self._planned, self._longest - k, most), tol)
            steps = system.products - before
            k, self._taken, self._planned = k + steps, self._taken + steps, self._planned - steps
            if space.hessenberg.residual <= tol:
                stopped_by = "C3"
            elif outcome is not Outcome.GREW or space.m == space.most or self.full:
                stopped_by = "C1"
            elif self._reducer.stop and k < self._longest:
                stopped_by = "interrupt"
            elif not self.goes_on(tol) or k >= self._longest:
                stopped_by = "C1"
        if self.saves_products and self.full and self._taken >= _PATIENCE:
            first = space.hessenberg.residuals.item(space.opened_at)
            self.saves_products = space.hessenberg.residual < _USEFUL * first
        return outcome, InnerSolve(k, stopped_by, None)

    def end(self, progress: Progress, norm: float) -> None:
        """Record how the solve went, for the next one to go by."""
        steps, costs = progress.spent, self._costs
        if self.action is Action.ITERATE:
            saving = costs.of_fgmres(steps, 0) - costs.of_inner_solves(steps, packed=True)
            self._known.missed += max(saving, 0)
        work = steps / (1 if self.action is Action.ITERATE else SKETCHED_PRODUCTS)
        self._known.last_solve = work, progress.first, norm

    @property
    def _counted(self) -> bool:
        return self._test in (Test.COUNT, Test.COUNT_WITHOUT_NORMS)

    def _steps(self, count: int, tol: float) -> Outcome:
        system, space = self._system, self._space
        is_short = self._taken == space.m < _SHORT and self._test is Test.TOLERANCE
        if not (is_short and system.expensive and system.on_left):
            return space.fgmres_steps(count, tol)
        return space.step() if self._iterates.try_forecast(tol) else space.fgmres_steps(1, tol)

    def _plan(self, tol: float) -> None:
        if self._counted:
            self._planned = LONGEST_RUN
            return
        space, strategy, known = self._space, self._strategy, self._known
        facts, steps = self._facts(tol), space.m - space.opened_at
        action = sketching.decide(facts, self._costs)
        if action is Action.PACK and not strategy.pack(facts.to_go or 0):
            facts = facts._replace(packing=None, refused=True)
            action = sketching.decide(facts, self._costs)
        if action is Action.MEASURE_NONLINEARITY and steps >= 2:
            known.nonlinearity = space.nonlinearity(self._iterates.scratch())
            action = sketching.decide(facts._replace(nonlinearity=known.nonlinearity), self._costs)
        if action in (Action.ITERATE, Action.MEASURE_NONLINEARITY):
            self._planned = sketching.iterations(facts)
            return
        self.action = action
        self._system.let_vary(False)
        if action is Action.SKETCH:
            strategy.allow_for(known.nonlinearity or 0)
        usable = steps > 1 and not (space.opened_at or self._system.strong)
        if usable and action is not Action.REPORT_INSTABILITY:
            strategy.fit_to(space.hessenberg.matrix)

    def _facts(self, tol: float) -> Facts:
        system, space, known, to_go = self._system, self._space, self._known, None
        norms = space.hessenberg.residuals[space.opened_at : space.m + 1].tolist()
        steps, half = len(norms) - 1, (len(norms) - 1) // 2
        if not self._taken and known.last_solve and tol > 0:
            work, first, last = known.last_solve
            to_go = work_to_go(work, first, last, last * (tol / norms[0]))
        elif steps >= PROBE:
            to_go = work_to_go(steps - half, norms[half], norms[-1], tol)
            to_go = sketching.horizon(self._taken, to_go)
        if system.preconditioned and not system.strong and to_go is not None:
            known.largest = max(known.largest, space.hessenberg.largest)
        if system.linear is not None:
            known.nonlinearity = 0.0 if system.linear else 1.0
        return Facts(
            *(self._taken, to_go, space.m, system.expensive, system.strong, known.largest),
            stood_still=steps > 0 and stood_still(norms[0], norms[-1]),
            packing=self._strategy.packing_cost(to_go or 0),
            missed=known.missed,
            nonlinearity=known.nonlinearity,
            saves_products=self.saves_products,
        )
