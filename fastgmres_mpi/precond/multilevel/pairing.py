"""Passes of pairing on a scalar graph: within each rank, and between ranks."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ... import native
from ...native import address
from ...native.sketch import mix
from .equations import Equations
from .galerkin import Groups, product

Pull = Callable[[NDArray], NDArray]


class Pairing:
    """It gathers the rows that are `kept` into `groups`, by passes of pairing within this rank.

    After so many `passes`, more follow only while there are over `most` groups.
    """

    def __init__(
        self, graph: Equations, kept: NDArray, passes: int, most: float, bound: float
    ) -> None:
        self._graph, of, found = graph, np.empty(len(graph), np.int32), np.empty(2)
        self._facts = np.empty((len(graph), 3), np.float32)
        """The fields of each Group of c/coarsen.c."""
        aggregate = native.routine("aggregate", graph.rows.own.single)
        outputs = map(address, (of, self._facts, found))
        count = aggregate(graph.reference, address(kept), passes, most, bound, *outputs)
        self.groups = Groups(of, native.counted(count))
        self._scale, self.cut = found.tolist()
        """The sum of the entries in other ranks' columns, each over its diagonal entry."""

    def between_ranks(self, indices: NDArray, pull: Pull, bound: float) -> NDArray:
        """Collective. For each group, a ghost column of the group that it joins; -1 if it stays.

        `indices` number the groups of all ranks, and `pull` turns a value for each group into one
        for each ghost column. No group joins one that itself joins another.
        """
        far_indices = pull(indices)
        column = self._best_ghost(far_indices, pull, bound)

        def wanted(values: NDArray) -> NDArray:
            return np.append(pull(values), -1)[column]

        partner = np.append(far_indices, -1)[column]
        wins = mix(0, indices) > mix(0, partner)  # a fair coin, so that the ranks' loads stay even
        stays, joins = column < 0, np.zeros(len(indices), bool)
        for first_choice in (wanted(partner) == indices, True):
            stays |= first_choice & wins & ~joins
            joins |= ~stays & (wanted(stays.astype(np.int8)) == 1)
        return np.where(joins, column, -1)

    def _best_ghost(self, far_indices: NDArray, pull: Pull, bound: float) -> NDArray:
        """The measure of c/coarsen.c, from this side's links alone."""
        graph, groups = self._graph, self.groups
        indices, columns, of = np.unique(far_indices, return_index=True, return_inverse=True)
        far = Groups(np.where(far_indices < 0, -1, of), len(indices))
        links = product(groups, graph.rows.ghost, far, square=False)
        signs = np.ones(groups.count + 1, graph.signs.dtype)
        signs[groups.of] = graph.signs
        # NumPy 1 would pick the type by each rank's own scale, and the messages would not match.
        own = signs[:-1], self._facts[: groups.count, 0].astype(np.float64) / self._scale
        g, h = np.repeat(np.arange(groups.count), np.diff(links.starts)), columns[links.columns]
        (sign, far_sign), (size, far_size) = ((values[g], pull(values)[h]) for values in own)
        strength = -(sign * links.values).real * (0.5 / size + 0.5 / far_size)
        strength[(sign * far_sign.conj()).real <= 0] = 0
        best = np.zeros(groups.count)
        np.maximum.at(best, g, strength)
        chosen, column = (strength == best[g]) & (strength * bound >= 1), np.full(groups.count, -1)
        column[g[chosen]] = h[chosen]
        return column
