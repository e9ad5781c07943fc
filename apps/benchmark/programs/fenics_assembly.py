"""Assembly with DOLFINx on one rank, for the `dolfinx_` scripts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx import fem, mesh
from mpi4py import MPI
from numpy.typing import NDArray


def unit_square(cells: int) -> mesh.Mesh:
    return mesh.create_unit_square(MPI.COMM_SELF, cells, cells)


def boundary_facets(domain: mesh.Mesh) -> NDArray:
    dimension = domain.topology.dim
    domain.topology.create_connectivity(dimension - 1, dimension)
    return mesh.exterior_facet_indices(domain.topology)


def boundary_dofs(V: fem.FunctionSpace) -> NDArray:
    return fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, boundary_facets(V.mesh))


def assemble(
    blocks: Sequence[Sequence[Any]], loads: Sequence[Any], **options: Any
) -> tuple[sp.csr_matrix, NDArray]:
    """Return the system of these forms, one field after another. The options go to `fem.form`."""

    def matrix(form: Any) -> sp.spmatrix | None:
        if form is None:
            return None
        return fem.assemble_matrix(fem.form(form, **options)).to_scipy().tocoo(copy=True)

    A = sp.bmat([[matrix(form) for form in row] for row in blocks], format="csr")
    b = np.concatenate([fem.assemble_vector(fem.form(load, **options)).array for load in loads])
    return A, b


def constrain(A: sp.csr_matrix, b: NDArray, dofs: NDArray, values: NDArray | float = 0.0) -> None:
    """Impose values in place, as DOLFINx does: their rows and columns keep zeros, and a 1."""
    known = np.zeros(len(b))
    known[dofs] = values
    b -= A @ known
    b[dofs] = values
    fixed = np.isin(np.arange(len(b)), dofs)
    rows = np.repeat(np.arange(len(b)), np.diff(A.indptr))
    touched = fixed[rows] | fixed[A.indices]
    A.data[touched] = (rows == A.indices)[touched]
