"""Takes a stiffness matrix from CalculiX."""

import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

# This step writes the matrices of an eigenproblem, and does not solve it.
_EXPORT = "*STEP", "*FREQUENCY,SOLVER=MATRIXSTORAGE", "1", "*END STEP"
_VERTICAL = 3


class Structure(NamedTuple):
    stiffness: sp.csr_matrix
    """The fixed unknowns are eliminated."""
    load: NDArray
    """A unit force pulls every node down."""
    nodes: NDArray
    """The number of each row's node."""


def assemble(model: list[str], work: Path) -> Structure:
    """Run CalculiX in the folder `work`. The model is the lines of an input deck with no step."""
    (work / "job.inp").write_text("\n".join([*model, *_EXPORT, ""]))
    # Its exit status is not zero after an export, so only missing files tell of a failure.
    subprocess.run(["ccx", "job"], cwd=work, stdout=subprocess.DEVNULL)
    rows, columns, values = np.loadtxt(work / "job.sti", unpack=True)
    upper = sp.csr_matrix((values, (rows.astype(int) - 1, columns.astype(int) - 1)))
    nodes, directions = np.loadtxt(work / "job.dof", delimiter=".", dtype=int, unpack=True)
    return Structure(upper + sp.triu(upper, 1).T, -1.0 * (directions == _VERTICAL), nodes)
