"""What multigrid is told of the nodes of its finest level."""

from typing import NamedTuple

from numpy.typing import NDArray

from ...facts.record import Facts
from ...petsc.rows import near_null_vectors


class NodalData(NamedTuple):
    block: int = 1
    """The unknowns at each node."""
    modes: NDArray | None = None
    """A near-null space, with a column for each vector."""
    of_rows: NDArray | None = None
    """Each row's node, if a node's rows need not follow each other."""

    def may_smooth(self, facts: Facts) -> bool:
        """Collective. Return whether a smoothed prolongator suits the unknowns at a node.

        Plain aggregation scales a pressure's stabilisation as each coarser mesh needs, and smoothed
        aggregation does not.
        """
        return self.block == 1 or self.modes is not None or not facts.has_pressure


def nodes_of(facts: Facts) -> NodalData:
    """Collective."""
    vectors = near_null_vectors(facts.P)
    if facts.modes:
        return NodalData(facts.modes.block, facts.modes.vectors, facts.modes.nodes)
    nodes = facts.unknowns.nodes if vectors is not None and vectors.shape[1] > 1 else None
    if nodes:
        return NodalData(nodes.size, vectors, nodes.first_rows)
    return NodalData(facts.block_size, vectors)
