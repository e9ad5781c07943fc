"""Matrices and vectors in files. Importing this starts no MPI and loads no PETSc.

A function that takes `comm`, an mpi4py communicator, is collective, and raises the same
InputError on every rank.
"""

from .reading import LocalSystem, read_system, read_vectors
from .writing import check_output, write_vectors

__all__ = ["LocalSystem", "check_output", "read_system", "read_vectors", "write_vectors"]
