"""A recorded run, as a function of its products."""

import math
from typing import Any

import numpy as np

DIGITS = 6
"""Those by which each run was to lower the residual."""
# Only BiCGSTAB, which takes over from an unstable ILU, multiplies the products so in one step.
_LEAP = 100


class Curve:
    """A run that was stopped is continued at the rate of its latter half."""

    def __init__(self, run: dict[str, Any]) -> None:
        points = np.array([[0, 0, 0], *run["history"]], float)
        self.has_failed = run["ending"] == "failed"
        self.closing = max(run["seconds"] - run["set_up"] - points[-1, 1], 0)
        """The seconds after the last step, which go to the convergence check."""
        self.goal = DIGITS
        if run["ending"] == "converged":
            # A check of the small rows may have asked for more, and one step may gain far more.
            self.goal = max(points[-2, 2], min(points[-1, 2], DIGITS)) + 1e-6
            self.goal = min(self.goal, points[-1, 2])
        self.products, self._seconds, self._digits = points.T
        leaps = self.products[1:] > _LEAP * np.maximum(self.products[:-1], 1)
        self.unstable_at = self.products[:-1][leaps].min(initial=math.inf)
        if run["ending"] == "stopped":
            self._continue()

    def seconds(self, products: float) -> float:
        return float(np.interp(products, self.products, self._seconds))

    def digits(self, products: float) -> float:
        return float(np.interp(products, self.products, self._digits))

    def products_for(self, digits: float) -> float:
        """Return those of the first step that has gained so many digits."""
        return float(self.products[self._digits >= digits].min(initial=math.inf))

    def _continue(self) -> None:
        last = self.products[-1]
        self.goal = max(self.goal, self._digits[-1] + 0.5)
        more = last * np.geomspace(1.2, 1000, 40)
        seconds_each = (self._seconds[-1] - self.seconds(last / 2)) / (last / 2)
        digits_each = max(self._digits[-1] - self.digits(last / 2), 0) / (last / 2)
        self._seconds = np.append(self._seconds, self._seconds[-1] + seconds_each * (more - last))
        self._digits = np.append(self._digits, self._digits[-1] + digits_each * (more - last))
        self.products = np.append(self.products, more)
