"""What a sample of the rows says of how hard a matrix is. Every function is collective."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..fields.nodes import LARGEST, Nodes
from ..machine.collectives import totals
from ..native import address
from ..sparse.rows import CSR, SAMPLES, Rows, spread

# The rows of a sample on each rank, and the entries that are read of each.
_ROWS, _LONGEST_ROW = 128, 200
# Between two fields, some entries have this share of their diagonal entry, and its sign.
_OF_LIKE_SIGN = 0.03


class Statistics(NamedTuple):
    """Each is a mean over the rows that have entries off the diagonal.

    c_ij = a_ij a_ji / (a_ii a_jj) does not depend on the units. The defaults, for a matrix
    whose rows cannot be read, are those of a diffusion problem.
    """

    off_diagonal: float = 0.0
    """The logarithm of the sum of |a_ij / a_ii|."""
    row_sum: float = -5.0
    """The logarithm of the row's sum over the sum of its sizes. It is low for diffusion."""
    dominant: float = 0.1
    """Whether the sum of its |c_ij|^(1/2) is below 0.8."""
    skew: float = 0.1
    """The share of the |c_ij|^(1/2) whose c_ij is negative, as between two fields."""
    asymmetry: float = 0.1
    """How much the sizes of a_ij and a_ji differ, from 0 to 1."""
    mirrored: float = 1.0
    """The share of the nonzeros a_ij whose a_ji is nonzero too."""
    contrast: float = 0.5
    """The mean of |log |a_ii / a_jj||."""
    one_sided: float = 0.0
    """By what share the entries on one side of the diagonal outweigh the other side's."""
    irregularity: float = 0.2
    """The standard deviation of the logarithm of a row's length."""


class Signs(NamedTuple):
    """Of the entries off the diagonal, each over its diagonal entry."""

    like_share: float = 0.0
    """The share of their weight that is positive."""
    are_odd: bool = False
    """Whether any could be those between two fields."""


class _Entries(NamedTuple):
    """The nonzeros off the diagonal in some rows of a rank's diagonal block."""

    which: NDArray
    i: NDArray
    j: NDArray
    values: NDArray

    @classmethod
    def of(cls, A: CSR, rows: NDArray) -> "_Entries":
        which, at = A.entries_of(rows, _LONGEST_ROW)
        entries = which, rows[which], A.columns[at], A.values[at]
        kept = (entries[1] != entries[2]) & (entries[3] != 0)
        return cls(*(each[kept] for each in entries))


def statistics(rows: Rows, diagonal: NDArray, sums: NDArray, comm: Any) -> tuple[Statistics, Signs]:
    """`diagonal` and `sums` have an entry for each of this rank's rows. See c/sample.h."""
    A, n = rows.own, len(rows.own)
    diagonal, sums = (each.astype(A.values.dtype, copy=False) for each in (diagonal, sums))
    parts, few, more = (A.reference(), rows.ghost.reference()), spread(n, _ROWS), spread(n, SAMPLES)
    of_rows, of_signs = np.zeros(len(Statistics._fields) + 2), np.zeros(3)
    arrays = map(address, (few, diagonal, sums, of_rows))
    native.routine("row_statistics", A.single)(*parts, len(few), *arrays)
    arguments = address(more), address(diagonal), _OF_LIKE_SIGN, address(of_signs)
    native.routine("sign_statistics", A.single)(*parts, len(more), *arguments)
    *found, count, alike, whole, odd = totals(comm, *of_rows.tolist(), *of_signs.tolist())
    signs = Signs(alike / whole if whole > 0 else 0.0, odd > 0)
    if not count:
        return Statistics(), signs
    *means, one_sided, first, second = (total / count for total in found)
    irregularity = math.sqrt(max(second - first * first, 0))
    return Statistics._make([*means, abs(one_sided), irregularity]), signs


def mixed_type(rows: Rows, nodes: Nodes, comm: Any) -> float:
    """Return how much more nearly elliptic one unknown of the nodes is than the rest, from 0 to 1.

    An equation of one node depends on a neighbour's pressure as the neighbour's equation depends on
    this node's. With a transported unknown, only the node that is downstream depends on the other.
    """
    n = len(rows.own)
    _, i, j, values = _Entries.of(rows.own, spread(n, _ROWS))
    first_i, first_j = nodes.first_rows[i], nodes.first_rows[j]
    equation, unknown = i + (first_j - first_i), j + (first_i - first_j)
    kept = (first_i != first_j) & (np.minimum(equation, unknown) >= 0)
    kept &= np.maximum(equation, unknown) < n
    sizes = np.abs([values[kept], rows.own.at(equation[kept], unknown[kept])])
    kinds = np.minimum(nodes.unknowns[j[kept]], LARGEST - 1)
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(sizes.min(axis=0) / sizes.max(axis=0))
    local = (np.bincount(kinds, terms, LARGEST) for terms in (ratios, None))
    sums, counts = np.reshape(totals(comm, *np.concatenate([*local]).tolist()), (2, -1))
    means = np.sort(sums[counts > 0] / counts[counts > 0]).tolist()
    return means[-1] - sum(means[:-1]) / (len(means) - 1) if len(means) > 1 else 0.0
