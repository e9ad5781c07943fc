"""What a sample of the rows says of how hard a matrix is. Every function is collective."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..fields.nodes import LARGEST, Nodes
from ..machine.collectives import totals
from ..sparse.rows import CSR, Rows, spread

# The rows of a sample on each rank, and the entries that are read of each.
_ROWS, _LONGEST_ROW = 128, 200
# A row is dominant if the sum of its |c_ij|^(1/2) is below this.
_DOMINANT = 0.8
# No single row or entry may outweigh the others. These bound their terms.
_DOMINANCE, _ROW_SUM, _CONTRAST = (0.1, 100), (1e-4, 1), 5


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


def statistics(rows: Rows, diagonal: NDArray, sums: NDArray, comm: Any) -> Statistics:
    """`diagonal` and `sums` have an entry for each of this rank's rows."""
    sample = spread(len(diagonal), _ROWS)
    with np.errstate(all="ignore"):
        terms, lengths = _terms(rows, sample, diagonal, sums)
        logs = np.log(np.maximum(lengths, 1))
        table = np.nan_to_num([*terms.values(), logs, logs * logs], posinf=0, neginf=0)
    is_coupled = lengths > 0
    *found, count = totals(comm, *table[:, is_coupled].sum(axis=1).tolist(), is_coupled.sum())
    if not count:
        return Statistics()
    *means, first, second = (total / count for total in found)
    values = dict(zip(terms, means, strict=True))
    values["one_sided"] = abs(values["one_sided"])
    return Statistics(**values, irregularity=max(second - first * first, 0) ** 0.5)


def _terms(
    rows: Rows, sample: NDArray, diagonal: NDArray, sums: NDArray
) -> tuple[dict[str, NDArray], NDArray]:
    """Return the terms of each sampled row, and its length. That is 0 if it has no own entry."""
    which, i, j, values = _Entries.of(rows.own, sample)
    ghost_rows, at = rows.ghost.entries_of(sample, _LONGEST_ROW)
    ghost_sizes = np.abs(rows.ghost.values[at])

    def in_rows(terms: NDArray) -> NDArray:
        return np.bincount(which, terms, len(sample))

    def share(terms: NDArray, weights: NDArray) -> NDArray:
        return in_rows(terms * weights) / in_rows(weights)

    mirrors, sizes, ones = rows.own.at(j, i), np.abs(values), np.ones(len(values))
    has_diagonals = (diagonal[i] != 0) & (diagonal[j] != 0)
    c = np.where(has_diagonals, (values / diagonal[i]) * (mirrors / diagonal[j]), 0)
    roots, own = np.sqrt(np.abs(c)), in_rows(ones)
    lengths = (own + np.bincount(ghost_rows, ghost_sizes > 0, len(sample))) * (own > 0)
    off_diagonal = in_rows(sizes) + np.bincount(ghost_rows, ghost_sizes, len(sample))
    on_diagonal = np.abs(diagonal[sample])
    jumps = np.abs(np.log(np.abs(diagonal[i] / diagonal[j])))
    return {
        "off_diagonal": np.log(np.clip(off_diagonal / on_diagonal, *_DOMINANCE)),
        "row_sum": np.log(np.clip(np.abs(sums[sample]) / (off_diagonal + on_diagonal), *_ROW_SUM)),
        "dominant": (in_rows(roots) * lengths < _DOMINANT * own) & (on_diagonal > 0),
        "skew": share(c.real < 0, roots),
        "asymmetry": in_rows(np.abs(sizes - np.abs(mirrors))) / in_rows(sizes + np.abs(mirrors)),
        "mirrored": share(mirrors != 0, ones),
        "contrast": share(np.where(has_diagonals, np.minimum(jumps, _CONTRAST), 0), ones),
        "one_sided": share(np.sign(j - i), sizes) * (on_diagonal > 0),
    }, lengths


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
