"""Multigrid's aggregates as the coarse space of a two-level method."""

from functools import partial
from typing import Any

from petsc4py import PETSc

from ...facts.record import Facts
from ...notes import Cause
from ...petsc.algebra import Owner
from ...petsc.rows import local_rows
from ..base import Unfit
from ..combinators.coarse import Space
from ..requirements import require_rows
from .aggregation import PairwiseAggregation
from .hierarchy import coarsened
from .matrices import prolongator_as_mat
from .nodes import nodes_of

# Without a size, the space has this share of the rows.
_SHARE = 1 / 50


class Aggregates(Space):
    """The product of the prolongators, down to the first level of at most so many `rows`."""

    def __init__(self, rows: int | None) -> None:
        self._rows = rows

    def parameters(self) -> dict[str, Any]:
        return {"space": "aggregates", "rows": self._rows}

    def basis(self, A: PETSc.Mat, facts: Facts) -> PETSc.Mat:
        require_rows(A)
        nodes = nodes_of(facts)
        coarsening = partial(PairwiseAggregation, nodes.may_smooth(facts))
        with local_rows(A) as rows:
            prolongators = coarsened(
                rows, facts.comm, nodes, coarsening, self._rows or _SHARE * facts.n
            )
        if not prolongators:
            raise Unfit(Cause.NO_COARSE_SPACE)
        T = prolongator_as_mat(prolongators[0], A.comm)
        for P in prolongators[1:]:
            with Owner() as own:
                T = own(T).matMult(own(prolongator_as_mat(P, A.comm)))
        return T
