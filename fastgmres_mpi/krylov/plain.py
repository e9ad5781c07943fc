"""A solve begins as plain flexible GMRES, z = R v, which wastes no application.

Its passes over V grow with each step, so it gives way to sketched inner solves once those would
finish sooner. That is reckoned from counts and reduced norms, so ranks agree and runs repeat.
"""

import math

from ..machine.alike import log
from ..machine.reductions import Reducer
from .iterates import Iterates
from .method.arnoldi import Outcome
from .method.inner import InnerSolve
from .method.space import SearchSpace
from .observer import Observer, Test
from .policy.adaptive import Adaptive, steps_to_go
from .prices import INNER_SOLVES, WASTE, Prices
from .settings import Settings
from .system import Change, System

# Steps before the pace means anything. It then predicts no more than this many times as many.
_PROBE, _FORESIGHT = 3, 20
# An early plateau may mislead, so the steps must first have cost this share of turning.
_DUE = 0.25
# Dear products go to sketched solves only after this many steps. Others also where a packed copy
# would pay, or the pace predicts _LONG more, by when restarted GMRES would waste more than they do.
_PROVEN, _LONG = 40, 150
# An operator that is this far from linear leaves too little of a basis that is not orthogonal.
_NOISY = 1e-5
# A preconditioned operator should be near one. Far outliers stunt any basis that isn't orthogonal,
# so plain steps go on. At very far ones they too stand still.
_FAR, _VERY_FAR, _STANDSTILL = 1e3, 1e7, 0.98
# Steps between looks at the wishes to stop and save; in one outer step; and before a restart.
_BATCH, _LONGEST_RUN, _LONGEST_CYCLE = 16, 100, 200
# A leap is tried on a step that is foreseen to come within this factor of the tolerance. Its column
# is trusted if it brings this share of the gain that was foreseen.
_NEAR, _FORESEEN_GAIN = 2, 0.15
# Its w is a difference of residuals, which has lost too much if it is below this share of them.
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
        self._recycles = settings.recycle
        self.lasts = True
        """Whether the solve has yet to turn to sketched inner solves."""

    def begin(self, change: Change, observer: Observer) -> None:
        """A whole run of steps is one outer step, unless someone counts or watches each."""
        system, test = self._system, observer.test
        if change is Change.ALL:
            self._prices = Prices(system, self._reducer.comm.size)
            self._pace, self._noise, self._outlier = 0.0, math.nan, 0.0
            # A late leap's column is true only at the scale of its residual: no solve may reuse it.
            self._last_leap = 0 if self._recycles else _PROVEN - 3
        if change:
            self._regret = 0.0
            """What a packed copy would have saved in earlier solves with this operator."""
        self.lasts = system.strong or not self._shaped
        self._for_good = test in (Test.COUNT, Test.COUNT_WITHOUT_NORMS)
        watched = test is Test.UNKNOWN and observer.max_it >= 5 * _LONGEST_RUN
        self._singly = self._for_good or watched or system.strong
        self._may_leap = test is Test.TOLERANCE and system.dear and system.on_left
        self._taken = self._granted = 0
        self.stuck = False
        """Whether it turned because an unstable preconditioner held the residual still."""
        system.let_vary(self.lasts)

    def end(self, products: int, fall: float) -> None:
        """Told by what logarithm the residual fell, for the next solve to go by."""
        if fall > 0:
            self._pace = products / (1 if self.lasts else WASTE) / fall
        if self.lasts:
            self._regret += max(self._prices.plain(products, 0) - self._packed(products), 0)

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
            outcome = self._steps(count, tol)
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

    def _steps(self, count: int, tol: float) -> Outcome:
        """An audit applies a dear L once more, unless it doubles as the last step: a leap."""
        space, hessenberg = self._space, self._space.hessenberg
        m, before = space.m, hessenberg.residual
        if space.opened_at or not (self._may_leap and m == self._taken <= self._last_leap):
            return space.plain_steps(count, tol)
        foreseen, y = hessenberg.foresee()
        if foreseen > min(_NEAR * tol, (1 - _LEAST_LEAP) * before):
            halfway = math.sqrt(before) * math.sqrt(tol)
            return space.plain_steps(count, max(halfway, tol))
        self._iterates.leap(y, tol)
        outcome = space.absorb()
        # Where L varies, the audit differs from the recurrence, and w is mostly that difference.
        if m and before - hessenberg.residual < _FORESEEN_GAIN * (before - foreseen):
            self._last_leap = 0
        elif space.m > m and space.size * abs(y.item(m)) > _LEAST_LEAP * before:
            return outcome
        hessenberg.truncate(m)
        return space.plain_steps(count, tol)

    def _grant(self, tol: float) -> int:
        """How many more steps to take before thinking again. None, if the turn has been made."""
        system, space, taken = self._system, self._space, self._taken
        if self._for_good or self._noise > _NOISY:
            return _LONGEST_RUN
        if system.dear and taken < _PROVEN:
            return _PROVEN - taken
        curve = space.hessenberg.residuals[space.opened_at : space.m + 1]
        if not taken and self._pace and 0 < tol < curve[0]:  # as the last solve went
            to_go = self._pace * (log(curve[0]) - log(tol))
            if self._turns(to_go):
                return 0
            return max(min(round(WASTE * to_go), _PROVEN), _PROBE)
        if len(curve) <= _PROBE:
            return _PROBE + 1 - len(curve)
        to_go = min(steps_to_go(curve, tol, early=taken < _PROVEN), _FORESIGHT * taken)
        return 0 if self._turns(to_go) else max(taken // 2, 2)

    def _turns(self, to_go: float) -> bool:
        system, space, strategy, prices = self._system, self._space, self._strategy, self._prices
        plain, steps = self._prices.plain(to_go, space.m), space.m - space.opened_at
        if system.preconditioned and not system.strong:
            self._outlier = max(self._outlier, space.hessenberg.largest)
        if self._outlier > _FAR:
            proven, residuals = self._taken >= _PROVEN, space.hessenberg.residuals
            still = steps > 0 and residuals[space.m] > _STANDSTILL * residuals[space.opened_at]
            self.stuck = still and (proven or self._outlier > _VERY_FAR)
            if self.stuck or not proven:
                return self.stuck
        packing = strategy.packing_cost()
        saving = plain - self._packed(to_go)
        sure = not self._taken or self._taken * prices.application > _DUE * (packing + INNER_SOLVES)
        pays = saving > 0 and saving + self._regret > packing
        if pays and not sure:
            return False
        if not (pays and strategy.pack(to_go)):
            proven = pays or self._taken >= _PROVEN or to_go >= _LONG
            if not (
                system.strong or (proven and prices.sketched(to_go, prices.exact_step) < plain)
            ):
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

    def _packed(self, steps: float) -> float:
        return self._prices.sketched(steps, self._prices.packed_step)
