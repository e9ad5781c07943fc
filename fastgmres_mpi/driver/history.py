"""The relative residual norm after each outer step, as a result shows it."""

import math

from ..krylov.records import Step

# Norms within this factor differ only by rounding, or by a second pass of Gram-Schmidt.
_SAME = 1.01


class History:
    def __init__(self, first_norm: float, b_norm: float, monotone: bool) -> None:
        """The residual of a `monotone` outer method does not grow."""
        self._scale, self._monotone = b_norm or 1, monotone
        self._first = first_norm / self._scale
        self.norms = [self._first]
        self.steps: list[Step] = []

    def record(self, step: Step) -> None:
        self.steps.append(step)
        self.norms.append(step.residual / self._scale)
        if step.recomputed and self._monotone:
            self._level()

    def end(self, norm: float) -> None:
        """`norm` is that of b - A x, for the x that is returned."""
        self.norms[-1] = norm / self._scale

    @property
    def corrected(self) -> list[int]:
        """The indices at which `norms` is not what the iteration reported."""
        reported = self._first, *(step.residual / self._scale for step in self.steps)
        pairs = enumerate(zip(self.norms, reported, strict=True))
        return [
            k
            for k, (norm, original) in pairs
            if math.isfinite(norm) and not original / _SAME <= norm <= original * _SAME
        ]

    def _level(self) -> None:
        """Where the recurrence said less than the latest true residual, it was wrong."""
        for k in reversed(range(1, len(self.steps))):
            if self.steps[k - 1].recomputed or self.norms[k] >= self.norms[-1]:
                return
            self.norms[k] = self.norms[-1]


def plain_steps(norms: list[float], seconds: float) -> list[Step]:
    """Return those of FGMRES iterations that took so long in all, from their residual norms."""
    count = len(norms) - 1
    return [
        Step(
            iteration=k,
            seconds=seconds * k / count,
            matvecs=k,
            residual=norms[k],
            recomputed=k == count,
            k=1,
            stopped_by="C3" if k == count else "C1",
            basis="arnoldi",
            packed=False,
            sketched=False,
            condition=None,
            inner_residual=norms[k] / norms[k - 1],
            true_inner_residual=norms[k] / norms[k - 1],
            ffom_residual=None,
            bound=None,
            recursive_bound=None,
        )
        for k in range(1, count + 1)
    ]
