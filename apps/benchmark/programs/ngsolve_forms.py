"""Takes a system from NGSolve's assembled forms."""

from pathlib import Path

import ngsolve as ng
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from saving import save


def save_free(folder: Path, a: ng.BilinearForm, f: ng.LinearForm, **arrays: NDArray) -> None:
    """Save the rows and columns that no Dirichlet condition fixes, and those rows of each array."""
    free = np.array(list(a.space.FreeDofs()))
    values, columns, starts = (np.array(part) for part in a.mat.CSR())
    A = sp.csr_matrix((values, columns, starts.astype(int)))
    kept = {name: array[free] for name, array in arrays.items()}
    save(folder, A[free][:, free], f.vec.FV().NumPy()[free], **kept)
