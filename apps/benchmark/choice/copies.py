"""A system as another program might have stored it. `block` are the unknowns of a node."""

import numpy as np
import scipy.sparse as sp
from matrices.system import System
from numpy.typing import NDArray

# The units of the equations and of the unknowns differ by up to this power of ten, either way.
_DECADES = 3


def shuffled(system: System, block: int, rng: np.random.Generator) -> System:
    nodes = rng.permutation(len(system.b) // block)
    return _renumbered(system, (block * nodes[:, None] + np.arange(block)).ravel())


def by_field(system: System, block: int, rng: np.random.Generator) -> System:
    return _renumbered(system, np.arange(len(system.b)).reshape(-1, block).T.ravel())


def rescaled(system: System, block: int, rng: np.random.Generator) -> System:
    """With one unknown at a node, each equation gets a factor of its own."""
    n = len(system.b)
    if block == 1:
        rows, columns = 10 ** rng.uniform(-1, 1, n), np.ones(n)
    else:
        rows, columns = np.tile(10 ** rng.uniform(-_DECADES, _DECADES, (2, block)), n // block)
    return System(sp.csr_matrix(sp.diags(rows) @ system.A @ sp.diags(columns)), rows * system.b)


def _renumbered(system: System, order: NDArray) -> System:
    return System(system.A[order][:, order], system.b[order])


COPIES = {make.__name__: make for make in (shuffled, by_field, rescaled)}
