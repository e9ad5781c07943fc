"""What the solves so far say of those to come. Nothing here communicates, or reads a clock."""

import math

from .candidates import Candidate

# So many solves are expected for each that has been made. A method that would have saved the
# inverse of this share of its set-up by now then gets its turn, as in the ski-rental problem.
_AHEAD = 2
# A preconditioner may be kept until the values have changed by this share since its set-up.
_MOST_CHANGE = 0.15
# Old factors take about so many more steps. An old multigrid takes no more than a new one.
_LAGGED_STEPS = 6
# A search space is recycled after a solve of this many cycles, or products of a one-level method.
# That goes on if it leaves this share of the steps, as each step then costs more.
_LONG, _REPAYS = {False: 50, True: 400}, 0.65


class Sequence:
    """The solves with one pattern."""

    def __init__(self, known: int = 1) -> None:
        self.solves = self.changes = 0
        """Of the values, between two solves."""
        self.known = known
        """The solves that are sure to come, with the next one."""
        self._tolerated, self._change, self._recycling_failed = _MOST_CHANGE, math.inf, False
        self._unrecycled = 0
        """The steps of the last solve without recycling."""
        self.restart()

    def restart(self) -> None:
        """The preconditioner has just been set up or refreshed."""
        self._steps: list[int] = []
        """Of each solve since."""
        self.lags = self.recycles = False
        self._drifted = 0.0

    def cost(self, candidate: Candidate, steps: float, solves: float) -> float:
        """Return that of so many solves after a set-up, if the values change as they have."""
        each, upkeep = steps * candidate.step_cost, candidate.refresh_cost
        if not candidate.one_level and self._change < self._tolerated:
            more = _LAGGED_STEPS * each * candidate.preconditioner.exact
            upkeep = min(upkeep, more + upkeep * self._change / self._tolerated)
        return solves * each + (solves - 1) * upkeep * self.changes / max(self.solves, 1)

    @property
    def expected(self) -> int:
        return max(self.known, _AHEAD * self.solves)

    def end_solve(self, current: Candidate, steps: int, may_recycle: bool) -> None:
        if self.recycles and steps > _REPAYS * self._unrecycled:
            self._recycling_failed = True
        if not self.recycles:
            self._unrecycled = steps
        self.solves, self.known = self.solves + 1, max(self.known - 1, 1)
        self._steps.append(steps)
        long = self._unrecycled >= _LONG[current.one_level]
        self.recycles = may_recycle and long and not self._recycling_failed

    def keeps(self, current: Candidate, change: float) -> bool:
        """Return whether the preconditioner stays, for values that have changed by so much.

        It does until a solve has cost more than the mean since the set-up, with that included.
        """
        self._change, self._drifted = max(change - self._drifted, 0), change
        steps, self.recycles = self._steps, False
        self.changes += bool(self.solves)
        if current.one_level or not steps or not change < self._tolerated:
            return False
        self.lags = bool(steps[-1] * len(steps) <= _in_steps(current) + sum(steps))
        return self.lags

    def lags_too_far(self, current: Candidate, spent: int) -> bool:
        """Return whether keeping the preconditioner has cost this solve as much as a refresh."""
        return self.lags and spent > self._steps[0] + max(_in_steps(current), 1)

    def give_up_lagging(self) -> None:
        self._tolerated = self._drifted / 2


def _in_steps(candidate: Candidate) -> float:
    return candidate.refresh_cost / candidate.step_cost
