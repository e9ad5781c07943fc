"""What the solves so far say of those to come. Nothing here communicates, or reads a clock."""

import math

from .estimates import Estimate, Kind

# So many solves are expected for each that has been made. A method that would have saved the
# inverse of this share of its set-up by now then gets its turn, as in the ski-rental problem.
_AHEAD = 2
# A preconditioner may be kept until the values have changed by this share since its set-up, or by
# the second share for each step that a refresh is worth, if that is more.
_CHANGE, _CHANGE_FOR_A_STEP = 0.15, 0.01
# After so many steps, the rate of convergence shows whether an old preconditioner still serves.
_TRIAL = 4
# Old factors take about so many more steps. An old multigrid takes no more than a new one.
_LAGGED_STEPS = 6
# A search space is recycled after a solve of this many cycles, or products of a one-level method.
_MANY_CYCLES, _MANY_PRODUCTS = 50, 400
# That goes on if it leaves this share of the steps, as each step then costs more.
_REPAYS = 0.65


class Sequence:
    """The solves with one pattern."""

    def __init__(self, known: int = 1) -> None:
        self.known = known
        """The solves that are sure to come, with the next one."""
        self.solves = 0
        self._changes = 0
        """Of the values, between two solves."""
        self._most_change = math.inf
        """Half of a change for which an old preconditioner has proved too slow."""
        self._last_change = math.inf
        self._recycling_failed = False
        self._unrecycled = 0
        """The steps of the last solve without recycling."""
        self.restart()

    def restart(self) -> None:
        """The preconditioner has just been set up or refreshed."""
        self._steps: list[int] = []
        """Of each solve since."""
        self.lags = False
        self.recycles = False
        self._drifted = 0.0

    @property
    def expected(self) -> int:
        return max(self.known, _AHEAD * self.solves)

    def cost(
        self, estimate: Estimate, steps: float, solves: float, is_built: bool = False
    ) -> float:
        """Return that of so many solves after a set-up, if the values change as they have.

        A preconditioner is not built in the hope that it will serve for very different values.
        """
        each, upkeep = steps * estimate.step, estimate.refresh
        tolerated = min(self._tolerated(estimate), math.inf if is_built else _CHANGE)
        if self._last_change < tolerated:
            more = _LAGGED_STEPS * each if estimate.kind is Kind.FACTORISATION else 0
            upkeep = min(upkeep, more + upkeep * self._last_change / tolerated)
        return solves * each + (solves - 1) * upkeep * self._changes / max(self.solves, 1)

    def end_solve(self, kind: Kind, steps: int, may_recycle: bool) -> None:
        if not self.recycles:
            self._unrecycled = steps
        elif steps > _REPAYS * self._unrecycled:
            self._recycling_failed = True
        self.solves += 1
        self.known = max(self.known - 1, 1)
        self._steps.append(steps)
        is_long = self._unrecycled >= (_MANY_PRODUCTS if kind is Kind.ONE_LEVEL else _MANY_CYCLES)
        self.recycles = may_recycle and is_long and not self._recycling_failed

    def take_new_values(self, estimate: Estimate, change: float) -> None:
        """Set `lags` if the preconditioner is to stay, for values that have changed by so much.

        It stays until a solve has cost more than the mean since the set-up, with that included.
        """
        self._last_change = max(change - self._drifted, 0)
        self._drifted = change
        self._changes += bool(self.solves)
        self.recycles = False
        steps = self._steps
        may_stay = change < self._tolerated(estimate) and steps
        self.lags = bool(may_stay and steps[-1] * len(steps) <= _in_steps(estimate) + sum(steps))

    def lags_too_far(self, estimate: Estimate, spent: int, to_go: float) -> bool:
        """Return whether a refresh would cost less than this solve has lost, or is yet to lose."""
        with_refresh = self._steps[0] + max(_in_steps(estimate), 1)
        return spent > with_refresh or (
            spent >= max(_TRIAL, self._steps[0]) and to_go > with_refresh
        )

    def give_up_lagging(self) -> None:
        self._most_change = self._drifted / 2

    def _tolerated(self, estimate: Estimate) -> float:
        if estimate.kind is Kind.ONE_LEVEL:
            return 0
        return min(max(_CHANGE, _CHANGE_FOR_A_STEP * _in_steps(estimate)), self._most_change)


def _in_steps(estimate: Estimate) -> float:
    return estimate.refresh / estimate.step if estimate.step else 0
