"""A generated system, and its files."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray


class Unavailable(OSError):
    """This machine lacks what a system needs: a program, a file or a kind of PETSc."""


@dataclass
class System:
    """Only the peers' recipes, and our solves with hints, see more than A and b."""

    A: sp.csr_matrix
    b: NDArray
    arrays: dict[str, NDArray] = field(default_factory=dict)
    """The `fields` and the `points` of the rows, and the mesh's `vertices`.

    The `block_size` is the number of unknowns at a node, and `by_node` is an order of the rows that
    brings them together. A sequence has the `values` of A and the `loads` b of each step.
    """
    operators: dict[str, sp.csr_matrix] = field(default_factory=dict)
    """Auxiliary matrices, each with the rows of A."""

    def save(self, folder: Path) -> None:
        """The folder appears whole or not at all."""
        draft = folder.with_name(folder.name + ".part")
        draft.mkdir(parents=True, exist_ok=True)
        for name, matrix in {"A": self.A, **self.operators}.items():
            sp.save_npz(draft / name, sp.csr_matrix(matrix).sorted_indices(), compressed=False)
        for name, array in {"b": self.b, **self.arrays}.items():
            np.save(draft / name, array)
        draft.rename(folder)

    @classmethod
    def load(cls, folder: Path) -> "System":
        operators = {path.stem: sp.load_npz(path) for path in folder.glob("*.npz")}
        arrays = {path.stem: np.load(path) for path in folder.glob("*.npy")}
        return cls(operators.pop("A"), arrays.pop("b"), arrays, operators)
