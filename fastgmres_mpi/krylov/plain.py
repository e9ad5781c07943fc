"""A solve begins as plain flexible GMRES, z = R v, which wastes no application.

Its passes over V grow with each step, so it gives way to sketched inner solves once those would
finish sooner. That is reckoned from counts and reduced norms, so ranks agree and runs repeat.
"""

import math

from ..machine.reductions import Reducer
from .adaptive import Adaptive, steps_to_go
from .arnoldi import Outcome
from .inner import InnerSolve
from .iterates import Iterates
from .observers import Observer, Test
from .operators import Change, System
from .settings import Settings
from .space import SearchSpace

# Nanoseconds, from `apps/benchmark/drop_in.py`. Only ratios matter, and only roughly.
_AN_ENTRY, _AN_APPLICATION = 1.0, 5e3
_ORTHOGONALISING = 0.5  # for each entry of V
_SKETCHING, _A_SKETCHED_STEP, _INNER_SOLVES = 2.0, 8e3, 2e6  # a row, a step, and Python's share
_PACKED = 0.3  # of an application
# Sketched solves take this many times the products of plain steps, and so many more.
_WASTE, _MORE = 1.5, 4

# Steps before the pace means anything. It then predicts no more than this many times as many.
_PROBE, _FORESIGHT = 3, 20
# Dear products go to sketched solves only after this many steps. Others also where the pace
# predicts _LONG more, by when restarted GMRES would waste more than they do.
_PROVEN, _LONG = 40, 150
# An operator that is this far from linear leaves too little of a basis that is not orthogonal.
_NOISY = 1e-5
# Steps between looks at the wishes to stop and save; in one outer step; and before a restart.
_BATCH, _LONGEST_RUN, _LONGEST_CYCLE = 16, 100, 200
# A leap's w is a difference of unit vectors, and below this size it has lost too much.
_LEAST_LEAP = 0.1


class PlainSteps:
    def __init__(
        self,
        system: System,
        reducer: Reducer,
        space: SearchSpace,
        iterates: Iterates,
        strategy: Adaptive,
        settings: Settings,
    ) -> None:
        self._system, self._reducer, self._space, self._strategy = system, reducer, space, strategy
        self._iterates = iterates
        # These ask for inner solves of a certain shape.
        self._shaped = settings.kmax < _LONGEST_RUN or settings.batch or settings.nest > 1
        self._rows = system.size / reducer.comm.size
        self.lasts = True
        """Whether the solve has yet to turn to sketched inner solves."""

    def begin(self, change: Change, observer: Observer) -> None:
        """A whole run of steps is one outer step, unless someone counts or watches each."""
        system, test = self._system, observer.test
        if change is Change.ALL:
            self._pace, self._noise = 0.0, math.nan
        if change:
            self._regret = 0.0
            """What a packed copy would have saved in earlier solves with this operator."""
        self.lasts = system.strong or not self._shaped
        self._for_good = test in (Test.COUNT, Test.COUNT_WITHOUT_NORMS)
        watched = test is Test.UNKNOWN and observer.max_it >= 5 * _LONGEST_RUN
        self._singly = self._for_good or watched or system.strong
        self._may_leap = test is Test.TOLERANCE and system.dear and system.on_left
        self._taken = self._granted = 0
        self._application = _AN_ENTRY * system.entries * self._rows + _AN_APPLICATION
        system.let_vary(self.lasts)

    def end(self, products: int, fall: float) -> None:
        """Told by what logarithm the residual fell, for the next solve to go by."""
        if fall > 0:
            self._pace = products / (1 if self.lasts else _WASTE) / fall
        if self.lasts:
            self._regret += max(self._plain(products, 0) - self._sketched(products, True), 0)

    @property
    def full(self) -> bool:
        """Where sketched solves can't take over, restarts must bound the passes over V."""
        return self.lasts and self._space.m >= _LONGEST_CYCLE and self._noise > _NOISY

    def wanted(self, tol: float) -> bool:
        if self.lasts and self._granted <= 0:
            self._granted = self._grant(tol)
            if not self._granted:
                self.lasts = False
                self._system.let_vary(False)
        return self.lasts

    def run(self, tol: float) -> tuple[Outcome, InnerSolve]:
        """One outer step."""
        space, system = self._space, self._system
        k, longest, stopped_by = 0, 1 if self._singly else _LONGEST_RUN, None
        while not stopped_by:
            before, most = system.products, _BATCH if self._reducer.heeds else longest
            count = min(self._granted, longest - k, most)
            outcome = self._leap(tol) or space.plain_steps(count, tol)
            steps = system.products - before
            k, self._taken, self._granted = k + steps, self._taken + steps, self._granted - steps
            if space.hessenberg.residual <= tol:
                stopped_by = "C3"
            elif k >= longest or outcome is not Outcome.GREW or space.m == space.most:
                stopped_by = "C1"
            elif self._reducer.stop:
                stopped_by = "interrupt"
            elif not self.wanted(tol):
                stopped_by = "C1"
        return outcome, InnerSolve(k, stopped_by, None)

    def _leap(self, tol: float) -> Outcome | None:
        space, may, self._may_leap = self._space, self._may_leap, False
        if not may or space.m:
            return None
        self._iterates.leap(tol)
        outcome = space.absorb()
        if space.m and space.size > _LEAST_LEAP:
            return outcome
        space.hessenberg.truncate(0)
        return None

    def _grant(self, tol: float) -> int:
        """How many more steps to take before thinking again. None, if the turn has been made."""
        system, space, taken = self._system, self._space, self._taken
        if self._for_good or self._noise > _NOISY:
            return _LONGEST_RUN
        if system.dear and taken < _PROVEN:
            return _PROVEN - taken
        curve = space.hessenberg.residuals[space.opened_at : space.m + 1]
        if not taken and self._pace and 0 < tol < curve[0]:  # as the last solve went
            to_go = self._pace * (math.log(curve[0]) - math.log(tol))
            if self._turns(to_go):
                return 0
            return max(min(round(_WASTE * to_go), _PROVEN), _PROBE)
        if len(curve) <= _PROBE:
            return _PROBE + 1 - len(curve)
        to_go = min(steps_to_go(curve, tol, early=taken < _PROVEN), _FORESIGHT * taken)
        return 0 if self._turns(to_go) else max(taken // 2, 2)

    def _turns(self, to_go: float) -> bool:
        system, space, strategy = self._system, self._space, self._strategy
        plain, steps = self._plain(to_go, space.m), space.m - space.opened_at
        packing = strategy.packing_cost() * self._application
        saving = plain - self._sketched(to_go, True)
        if not (saving > 0 and saving + self._regret > packing and strategy.pack(to_go)):
            proven = self._taken >= _PROVEN or to_go >= _LONG
            if not (system.strong or (proven and self._sketched(to_go, False) < plain)):
                return False
            if math.isnan(self._noise):
                if steps < 2:
                    return False
                self._noise = 0.0 if system.strong else space.noise(self._iterates.trial)
            if not self._noise <= _NOISY:
                self._noise = math.inf
                return False
            strategy.allow_for(self._noise)
        if steps > 1 and not (space.opened_at or system.strong):
            strategy.fit_to(space.hessenberg.matrix)
        return True

    def _plain(self, steps: float, m: int) -> float:
        return steps * (self._application + _ORTHOGONALISING * self._rows * (m + steps / 2))

    def _sketched(self, steps: float, packed: bool) -> float:
        exact = self._application + _SKETCHING * self._rows
        step = (_PACKED * self._application if packed else exact) + _A_SKETCHED_STEP
        return (_WASTE * steps + _MORE) * step + 2 * self._application + _INNER_SOLVES
