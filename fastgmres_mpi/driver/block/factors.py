"""With the factors of A: one call for all columns, and one pass over A for their checks."""

from functools import cached_property

from numpy.typing import NDArray

from ...convergence.check import ConvergenceCheck, Criterion
from ...convergence.factored import FactoredCheck
from ...petsc.residuals import distributed_rows
from ...precond.direct.base import MOST_COLUMNS, Factorisation
from .base import BlockSolver, Column

# A column takes so many vectors. The libraries gather two of them whole on one rank.
_VECTORS, _GATHERED = 6, 2


class FactorSolver(BlockSolver):
    M: Factorisation
    least = 1

    def __init__(self, M: Factorisation, check: ConvergenceCheck, max_vectors: int) -> None:
        super().__init__(M, check)
        system = check.system
        self._fields = lambda: system.fields
        fitting = max_vectors // (_VECTORS + _GATHERED * self.reducer.comm.size)
        self.most = min(max(fitting, 1), MOST_COLUMNS)

    def solve(self, B: NDArray, X0: NDArray | None, criteria: Criterion) -> list[Column | None]:
        X = self._inverse_times(B)
        verdicts = self._check.verdicts(B, X, X0, Criterion.ERROR in criteria)
        return [
            each
            and Column(x, each.b_norm, [each.first_norm, each.norm], self._check.passes, *each[3:])
            for x, each in zip(X, verdicts, strict=True)
        ]

    def free(self) -> None:
        vars(self).pop("_check", None)
        super().free()

    @cached_property
    def _check(self) -> FactoredCheck:
        rows = distributed_rows(self._entries, self._transposed, self._known.halos)
        A = self._held.enter_context(rows)
        return FactoredCheck(A, self.reducer, self.tolerances, self._inverse_times, self._fields)

    def _inverse_times(self, V: NDArray) -> NDArray:
        order = self._order
        if not order:
            return self.M.solve_columns(V, self._transposed)
        Z = self.M.solve_columns(order.forward(V.T).T, self._transposed)
        return order.back(Z.T).T.copy()
